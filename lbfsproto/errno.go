package lbfsproto

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"runtime"
	"syscall"

	"github.com/hugelgupf/p9/linux"
)

// Errno turns an error into the errno that goes on the wire. A linux.Errno or a
// syscall.Errno anywhere in the chain is kept exactly, which linux.ExtractErrno
// does not do. Nil gives zero, and an error that names no cause gives EIO.
func Errno(err error) linux.Errno {
	if err == nil {
		return 0
	}
	if e, ok := errors.AsType[linux.Errno](err); ok && e != 0 {
		return e
	}
	if e, ok := errors.AsType[syscall.Errno](err); ok && e != 0 {
		if runtime.GOOS == "linux" {
			return linux.Errno(e)
		}
		if l, ok := foreignErrnos[e]; ok {
			return l
		}
	}
	for _, s := range sentinels {
		if errors.Is(err, s.err) {
			return s.errno
		}
	}
	return linux.EIO
}

var sentinels = []struct {
	err   error
	errno linux.Errno
}{
	{context.Canceled, linux.EINTR},
	{context.DeadlineExceeded, linux.ETIMEDOUT},
	{os.ErrDeadlineExceeded, linux.ETIMEDOUT},
	{fs.ErrNotExist, linux.ENOENT},
	{fs.ErrExist, linux.EEXIST},
	{fs.ErrPermission, linux.EACCES},
	{fs.ErrInvalid, linux.EINVAL},
	{errors.ErrUnsupported, linux.EOPNOTSUPP},
}

// foreignErrnos translates the file errors of systems that number them differently.
var foreignErrnos = map[syscall.Errno]linux.Errno{
	syscall.E2BIG:        linux.E2BIG,
	syscall.EACCES:       linux.EACCES,
	syscall.EAGAIN:       linux.EAGAIN,
	syscall.EBADF:        linux.EBADF,
	syscall.EBUSY:        linux.EBUSY,
	syscall.EDEADLK:      linux.EDEADLK,
	syscall.EDQUOT:       linux.EDQUOT,
	syscall.EEXIST:       linux.EEXIST,
	syscall.EFBIG:        linux.EFBIG,
	syscall.EINTR:        linux.EINTR,
	syscall.EINVAL:       linux.EINVAL,
	syscall.EIO:          linux.EIO,
	syscall.EISDIR:       linux.EISDIR,
	syscall.ELOOP:        linux.ELOOP,
	syscall.EMFILE:       linux.EMFILE,
	syscall.EMLINK:       linux.EMLINK,
	syscall.ENAMETOOLONG: linux.ENAMETOOLONG,
	syscall.ENFILE:       linux.ENFILE,
	syscall.ENODATA:      linux.ENODATA,
	syscall.ENODEV:       linux.ENODEV,
	syscall.ENOENT:       linux.ENOENT,
	syscall.ENOLCK:       linux.ENOLCK,
	syscall.ENOMEM:       linux.ENOMEM,
	syscall.ENOSPC:       linux.ENOSPC,
	syscall.ENOSYS:       linux.ENOSYS,
	syscall.ENOTDIR:      linux.ENOTDIR,
	syscall.ENOTEMPTY:    linux.ENOTEMPTY,
	syscall.ENXIO:        linux.ENXIO,
	syscall.EOPNOTSUPP:   linux.EOPNOTSUPP,
	syscall.EOVERFLOW:    linux.EOVERFLOW,
	syscall.EPERM:        linux.EPERM,
	syscall.EPIPE:        linux.EPIPE,
	syscall.ERANGE:       linux.ERANGE,
	syscall.EROFS:        linux.EROFS,
	syscall.ESPIPE:       linux.ESPIPE,
	syscall.ESTALE:       linux.ESTALE,
	syscall.ETIMEDOUT:    linux.ETIMEDOUT,
	syscall.ETXTBSY:      linux.ETXTBSY,
	syscall.EXDEV:        linux.EXDEV,
}
