package cli9p

import (
	"errors"
	"io/fs"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
)

var (
	// ErrUnreachable matches the error of a call that waited in vain for the
	// server to come back. A change that fails so may or may not have been made.
	ErrUnreachable = session.ErrAway

	// ErrChanged matches the error for a file that was written again and again
	// while it was being read, so that no whole version could be had.
	ErrChanged = transfer.ErrChanged
)

// portable makes the server's errnos match the standard library's errors.
type portable struct{ error }

func (p portable) Unwrap() error { return p.error }

func (p portable) Is(target error) bool {
	errno, _ := errors.AsType[linux.Errno](p.error)
	switch errno {
	case linux.ENOENT:
		return target == fs.ErrNotExist
	case linux.EEXIST, linux.ENOTEMPTY:
		return target == fs.ErrExist
	case linux.EACCES, linux.EPERM:
		return target == fs.ErrPermission
	case linux.ENOSYS, linux.EOPNOTSUPP:
		return target == errors.ErrUnsupported
	}
	return false
}

// pathError returns nil if err is nil.
func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: "/" + files.Clean(name), Err: portable{err}}
}

// portableError is for an error that names its file already.
func portableError(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return &fs.PathError{Op: e.Op, Path: e.Path, Err: portable{e.Err}}
	}
	return err
}
