//go:build linux

// Package state lays out the server's state folder.
package state

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
)

// The two formats have the same parts. What format 1 left in them is read by the parts' own packages.
const (
	format  = "lbfs server state 2\n"
	format1 = "lbfs server state 1\n"
)

// ErrBusy means that another server has the state folder.
var ErrBusy = errors.New("another lbfs server is using it")

// A Folder is a state folder that this process has locked.
type Folder struct {
	path string
	lock host.FD
}

// Open makes or checks the folder at path, and locks it.
func Open(path string) (*Folder, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	lock, err := host.OpenPath(filepath.Join(path, "format"), unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return nil, err
	}
	f := &Folder{path, lock}
	if err := f.init(); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// OpenIdle locks the folder at path, which must have today's format. It changes nothing.
func OpenIdle(path string) (*Folder, error) {
	lock, err := host.OpenPath(filepath.Join(path, "format"), unix.O_RDWR)
	if err != nil {
		return nil, err
	}
	f := &Folder{path, lock}
	if err := f.take(); err != nil {
		f.Close()
		return nil, err
	}
	buf := make([]byte, 64)
	if n, _ := lock.ReadAt(buf, 0); string(buf[:n]) != format {
		f.Close()
		return nil, fmt.Errorf("%s has the format %q", path, buf[:n])
	}
	return f, nil
}

// take locks the folder. One that was removed before the lock was free counts as busy.
func (f *Folder) take() error {
	if err := unix.Flock(int(f.lock), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return ErrBusy
	} else if err != nil {
		return err
	}
	var held, named unix.Stat_t
	if err := unix.Fstat(int(f.lock), &held); err != nil {
		return err
	}
	if unix.Stat(f.Path("format"), &named) != nil || named.Ino != held.Ino {
		return ErrBusy
	}
	return nil
}

// Remove removes the folder. It first gives up its name, under which a server may at once make another.
func (f *Folder) Remove() error {
	doomed := filepath.Join(filepath.Dir(f.path), "discarded-"+rand.Text())
	if err := os.Rename(f.path, doomed); err != nil {
		return err
	}
	// The large parts go first, so that whatever a crash leaves is small or still a state folder.
	return errors.Join(os.RemoveAll(filepath.Join(doomed, "trash")), os.RemoveAll(filepath.Join(doomed, "index")), os.RemoveAll(doomed))
}

func (f *Folder) init() error {
	if err := f.take(); err != nil {
		return err
	}
	buf := make([]byte, 64)
	n, _ := f.lock.ReadAt(buf, 0)
	found := string(buf[:n])
	if found != "" && found != format && found != format1 {
		return fmt.Errorf("its format is %q, and this lbfs knows %q: upgrade lbfs, or give another --state", buf[:n], format)
	}
	for _, name := range []string{"index", "journal", "temp", "trash", "conflicts", "holders", "once"} {
		entries, _ := os.ReadDir(f.Path(name))
		if n == 0 && len(entries) > 0 { // the server would delete what it finds there
			return fmt.Errorf("it holds a folder %q that is not lbfs's: give an empty --state", name)
		}
		if err := os.MkdirAll(f.Path(name), 0o700); err != nil {
			return err
		}
	}
	if found == format {
		return nil
	}
	if _, err := f.lock.WriteAt([]byte(format), 0); err != nil {
		return err
	}
	return errors.Join(f.lock.Sync(), Sync(f.path))
}

// Path returns the path of one of the folder's parts.
func (f *Folder) Path(name string) string { return filepath.Join(f.path, name) }

// Close unlocks the folder.
func (f *Folder) Close() { f.lock.Close() }

// Sync makes the entries of the folder at path durable.
func Sync(path string) error {
	fd, err := host.OpenPath(path, unix.O_PATH)
	if err != nil {
		return err
	}
	defer fd.Close()
	return fd.SyncDir()
}

// WriteFile durably replaces the file at path.
func WriteFile(path string, data []byte) error {
	fd, err := host.OpenPath(path+".new", unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC)
	if err != nil {
		return err
	}
	defer fd.Close()
	if _, err = fd.WriteAt(data, 0); err == nil {
		err = fd.Sync()
	}
	if err == nil {
		err = os.Rename(path+".new", path)
	}
	if err != nil {
		_ = os.Remove(path + ".new")
		return err
	}
	return Sync(filepath.Dir(path))
}
