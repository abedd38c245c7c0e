//go:build linux

// Package journal makes a run of changes to the export recoverable.
//
// Before the first of them, a Plan is made durable: what each step does, what
// the names led to, and the bytes that writes in place will replace. A plan that
// is found at start-up is compared with the file system. The steps that took
// effect stay, the writes among the rest are undone, and the outcome is logged.
//
// A file that is written in place keeps its inode, and with it its links, owner,
// extended attributes and locks.
package journal

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// oldSuffix ends the name of an entry that only a plan can explain.
const oldSuffix = ".old"

// A Journal is a folder of entries, each of which holds the old bytes of one
// write at their own offsets. The plans that name them are in Once.
type Journal struct {
	state.Part
	Tree *host.Tree
	Root record.ID // of Tree
	Once *once.Log
	Log  *slog.Logger
}

func (j *Journal) newEntry(suffix string, overflow bool) (host.FD, string, error) {
	name := fmt.Sprintf("%016x%s", rand.Uint64(), suffix)
	fd, err := j.Create(name, overflow)
	return fd, name, err
}

// OpenOwned opens for reading and writing a file that the server owns but whose
// mode forbids it, by changing the mode for a moment.
func (j *Journal) OpenOwned(fd host.FD, path string, a *record.Attr) (host.FD, error) {
	entry, name, err := j.newEntry("", false)
	if err != nil {
		return host.None, err
	}
	defer entry.Close()
	defer os.Remove(j.Path(name))
	h := &header{Export: j.Root, Path: []byte(path), ID: a.ID, versions: versions{Mode: a.Mode}, ModeOnly: true}
	if err := errors.Join(entry.Append(h.encode()), entry.Sync(), state.Sync(j.Dir)); err != nil {
		return host.None, err
	}
	if err := fd.Chmod(a.Mode | 0o600); err != nil {
		return host.None, unix.EACCES
	}
	rw, err := fd.Open(unix.O_RDWR)
	if err = errors.Join(err, fd.Chmod(a.Mode)); err != nil {
		rw.Close()
		return host.None, err
	}
	return rw, nil
}

// openToUndo opens a file for reading and writing, whatever its mode.
func (j *Journal) openToUndo(fd host.FD, path string, a *record.Attr) (host.FD, error) {
	file, err := fd.Open(unix.O_RDWR)
	if errors.Is(err, unix.EACCES) {
		file, err = j.OpenOwned(fd, path, a)
	}
	if err != nil {
		return host.None, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}
