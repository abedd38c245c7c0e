//go:build linux

package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/internal/hintdb"
)

const (
	formatVersion = 2
	formatLine    = "lbfs cache %d\n"
)

// changeFolders hold what cannot be fetched again. Nothing here removes anything from them.
var changeFolders = []string{"unsent", "changes"}

// A folder is the cache's directory, and this process's claim on it.
type folder struct {
	dir string

	mu   sync.Mutex // guards lock; no other lock is taken under it
	lock *os.File   // the directory, under flock; nil if it could not be made
}

func (f *folder) path(elem ...string) string {
	return filepath.Join(append([]string{f.dir}, elem...)...)
}

// claim locks the folder, and makes sure that it is a cache that this program
// understands. If the disk is what keeps it from being made, that is left to reclaim.
func (f *folder) claim() error {
	lock, err := lockFolder(f.dir)
	if isFull(err) || errors.Is(err, unix.EROFS) || errors.Is(err, unix.EIO) {
		return nil
	}
	if err != nil {
		return err
	}
	f.lock = lock
	var version int
	text := readSmall(f.path("format")) // a missing or damaged one is written again
	_, err = fmt.Sscanf(string(text), formatLine, &version)
	if err == nil && version > formatVersion {
		return fmt.Errorf("it has format %d, and this lbfs knows only %d: upgrade lbfs, or give another --cache", version, formatVersion)
	}
	if exists(f.path("format")) || exists(f.path("identity")) {
		return nil
	}
	return f.checkNotForeign()
}

func lockFolder(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if err == nil {
		return lock, nil
	}
	lock.Close()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, ErrBusy
	}
	return nil, err
}

var numberedName = regexp.MustCompile(`^\d+(\.data|\.save|\.save\.new)?$`)

// checkNotForeign judges a folder that has lost its marks, or never had them, by the names in it.
func (f *folder) checkNotForeign() error {
	for name, isOurs := range map[string]func(string) bool{
		"blobs": numberedName.MatchString, "unsent": numberedName.MatchString, "meta": hintdb.Owns, "index": hintdb.Owns,
	} {
		entries, err := os.ReadDir(f.path(name))
		foreign := errors.Is(err, unix.ENOTDIR)
		for _, entry := range entries {
			foreign = foreign || !isOurs(entry.Name())
		}
		if foreign {
			return fmt.Errorf("it holds a folder %q that is not lbfs's: give an empty --cache", name)
		}
	}
	return nil
}

// isHeld reports whether the directory that has the cache's name is the one that this process locked.
func (f *folder) isHeld() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.lock != nil && isAt(f.lock, f.dir)
}

func isAt(file *os.File, path string) bool {
	opened, err := file.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(path)
	return err == nil && os.SameFile(opened, named)
}

// reclaim makes and locks the folder again if it has gone. It leaves alone one
// that another process has made its own meanwhile.
func (f *folder) reclaim() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lock != nil && isAt(f.lock, f.dir) {
		return nil
	}
	lock, err := lockFolder(f.dir)
	if err != nil {
		return err
	}
	if exists(f.path("identity")) {
		lock.Close()
		return ErrBusy
	}
	if f.lock != nil {
		f.lock.Close()
	}
	f.lock = lock
	return nil
}

func (f *folder) release() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lock != nil {
		f.lock.Close()
		f.lock = nil
	}
}

// arrange makes as much as it can of what a cache folder holds.
func (f *folder) arrange() error {
	var err error
	want := fmt.Sprintf(formatLine, formatVersion)
	if string(readSmall(f.path("format"))) != want {
		err = overwrite(f.path("format"), []byte(want))
	}
	for _, name := range []string{"blobs", "changes"} {
		err = errors.Join(err, makeFolder(f.path(name)))
	}
	return err
}

// makeFolder makes a folder that can be used. What stands in its place is moved aside.
func makeFolder(path string) error {
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		if info.Mode().Perm()&0o700 == 0o700 {
			return nil
		}
		return os.Chmod(path, 0o700)
	}
	if exists(path) {
		if err := os.Rename(path, fmt.Sprintf("%s.damaged-%d", path, time.Now().UnixNano())); err != nil {
			return err
		}
	}
	return os.MkdirAll(path, 0o700)
}

// holdsChanges reports whether an earlier process may have left something to send.
func (f *folder) holdsChanges() bool {
	for _, name := range changeFolders {
		entries, _ := os.ReadDir(f.path(name)) // what cannot be listed cannot be sent
		if len(entries) > 0 {
			return true
		}
	}
	return false
}

// openBlob opens or makes a blob's file. It fails with ENOENT if the folder has gone.
func (f *folder) openBlob(n uint64) (*os.File, error) {
	path := f.path("blobs", strconv.FormatUint(n, 10))
	if !f.isHeld() {
		return nil, &os.PathError{Op: "open", Path: path, Err: unix.ENOENT}
	}
	file, err := openOrReplace(path)
	if errors.Is(err, unix.EROFS) {
		if readable, err := openRegular(path, os.O_RDONLY); err == nil {
			return readable, nil
		}
	}
	return file, err
}

// removeBlob goes through the locked directory, so that it cannot touch another process's cache.
func (f *folder) removeBlob(n uint64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lock == nil {
		return nil
	}
	return unix.Unlinkat(int(f.lock.Fd()), "blobs/"+strconv.FormatUint(n, 10), 0)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

var errNotRegular = errors.New("not a regular file")

// openRegular neither follows a link nor waits for a pipe.
func openRegular(path string, flags int) (*os.File, error) {
	file, err := os.OpenFile(path, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		file.Close()
		return nil, &os.PathError{Op: "open", Path: path, Err: errNotRegular}
	}
	return file, nil
}

// openOrReplace opens a file for writing, or an empty one in place of anything that can never be.
func openOrReplace(path string) (*os.File, error) {
	file, err := openRegular(path, os.O_RDWR|os.O_CREATE)
	for _, lasting := range []error{errNotRegular, unix.EISDIR, unix.ELOOP, unix.ENXIO, unix.EACCES, unix.EIO, unix.EUCLEAN} {
		if errors.Is(err, lasting) && os.RemoveAll(path) == nil {
			return openRegular(path, os.O_RDWR|os.O_CREATE)
		}
	}
	return file, err
}

// readSmall returns the start of a file, or as much of it as can be read.
func readSmall(path string) []byte {
	file, err := openRegular(path, os.O_RDONLY)
	if errors.Is(err, unix.EACCES) && os.Chmod(path, 0o600) == nil {
		file, err = openRegular(path, os.O_RDONLY)
	}
	if err != nil {
		return nil
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, 256))
	return text
}

// overwrite replaces a small file's contents in place, which most disks allow when they are full.
func overwrite(path string, text []byte) error {
	file, err := openOrReplace(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.WriteAt(text, 0); err != nil {
		return err
	}
	if err := file.Truncate(int64(len(text))); err != nil {
		return err
	}
	return file.Sync()
}
