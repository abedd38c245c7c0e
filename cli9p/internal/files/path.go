// Package files works on the server's files by name: it resolves paths, and
// lists, reads, writes and removes files. Package mirror copies trees.
//
// A path here is clean and has no leading slash; "" is the root.
package files

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxLinks   = 40      // in one path, as on Linux
	maxPath    = 4096    // bytes; it also ends a tree that a server makes up for ever
	maxEntries = 1 << 22 // in one folder
)

// The refusals of a file's type.
var (
	ErrIsFolder  = refusal(linux.EISDIR, "is a folder")
	ErrIrregular = refusal(linux.EINVAL, "not a regular file")
)

func refusal(errno linux.Errno, format string, args ...any) error {
	return &record.Error{Errno: errno, Text: fmt.Sprintf(format, args...)}
}

// Clean turns any name into a path. ".." stops at the root.
func Clean(name string) string { return path.Clean("/" + name)[1:] }

// Split returns a path's folder and its last element.
func Split(p string) (dir, name string) {
	dir, name = path.Split(p)
	return strings.TrimSuffix(dir, "/"), name
}

// A File is a path without symbolic links on the way, and what is there.
type File struct {
	Path string
	record.Attr
}

// Exists reports whether something is at the path.
func (f *File) Exists() bool { return f.Mode != 0 }

func lstat(ctx context.Context, s *session.Session, ref record.Ref) (File, error) {
	r := &record.Stat{File: ref}
	err := s.Call(ctx, lbfsproto.Urgent, r)
	return File{ref.Path, r.Reply}, err
}

// blocked reports whether err may come from a symbolic link on the way, which the server never follows.
func blocked(err error) bool { return errors.Is(err, linux.ENOTDIR) || errors.Is(err, linux.ELOOP) }

// Resolve follows the symbolic links in p, the last one only if follow is set.
// With ENOENT, the File still has the path at which it would be made.
func Resolve(ctx context.Context, s *session.Session, p string, follow bool) (File, error) {
	return resolve(ctx, s, p, follow, false)
}

// ResolveOnHost is Resolve for a server of its machine's root, out of which no link can lead.
func ResolveOnHost(ctx context.Context, s *session.Session, p string, follow bool) (File, error) {
	return resolve(ctx, s, p, follow, true)
}

func resolve(ctx context.Context, s *session.Session, p string, follow, isHostRoot bool) (File, error) {
	f, err := lstat(ctx, s, record.Ref{Path: p})
	var todo []string
	switch {
	case err == nil && follow && f.Mode.IsSymlink():
	case blocked(err):
		f, todo = File{}, strings.Split(p, "/")
	default:
		return f, err
	}
	for links := 0; ; {
		switch {
		case f.Mode.IsSymlink() && (follow || len(todo) > 0):
			if links++; links > maxLinks {
				return File{}, linux.ELOOP
			} else if path.IsAbs(f.Target) && !isHostRoot {
				return File{}, refusal(linux.EXDEV, "the symbolic link /%s, to %s, is absolute, and so counts as one that leads out of the export", f.Path, f.Target)
			}
			dir, _ := Split(f.Path)
			if path.IsAbs(f.Target) {
				dir = ""
			}
			f, todo = File{Path: dir}, append(strings.Split(f.Target, "/"), todo...)
		case len(todo) == 0:
			return f, nil
		case f.Exists() && !f.Mode.IsDir():
			return File{}, linux.ENOTDIR
		case todo[0] == ".." && f.Path == "" && !isHostRoot:
			return File{}, refusal(linux.EXDEV, "a symbolic link leads out of the export")
		default:
			f, err = lstat(ctx, s, record.Ref{Path: Clean(f.Path + "/" + todo[0])})
			if todo = todo[1:]; err != nil {
				return File{Path: Clean(path.Join(f.Path, path.Join(todo...)))}, err
			}
		}
	}
}

// InFolders calls change with the folders of paths. Only if that runs into a
// symbolic link does it resolve them, and call it again.
func InFolders(ctx context.Context, s *session.Session, change func(dirs []record.Ref) error, paths ...string) error {
	dirs := make([]record.Ref, len(paths))
	for i, p := range paths {
		dirs[i].Path, _ = Split(p)
	}
	failure := change(dirs)
	if !blocked(failure) {
		return failure
	}
	moved := false
	for i, dir := range dirs {
		f, err := Resolve(ctx, s, dir.Path, true)
		if err != nil {
			return err
		}
		dirs[i].Path, moved = f.Path, moved || f.Path != dir.Path
	}
	if !moved {
		return failure
	}
	return change(dirs)
}
