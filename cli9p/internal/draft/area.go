//go:build linux

package draft

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
)

const (
	maxMemory    = 32 << 20 // in all drafts
	maxOpenFiles = 256      // past it, a file that is no longer written is opened for each use
)

// A Disk is the one that the cache is on. A *store.Store is one.
type Disk interface {
	// Charge counts bytes of drafts against the cache's size.
	Charge(bytes int64)
	// WithSpace runs write, and again if the disk was full and room could be made.
	WithSpace(write func() error) error
}

// An Area is a folder of the cache in which drafts keep their files. It is safe for concurrent use.
type Area struct {
	root, dir string // the cache folder, and the area's from there
	disk      Disk
	memory    atomic.Int64 // that drafts take
	open      atomic.Int64 // descriptors

	mu     sync.Mutex // guards the rest, and File.refs
	last   uint64     // the highest number that a file has had
	files  map[string]*File
	unused []string // the names of files that wait for Purge
}

// NewArea returns the area dir of the cache folder root. The folder is made when it is first needed.
func NewArea(root, dir string, disk Disk) *Area {
	a := &Area{root: root, dir: dir, disk: disk, files: map[string]*File{}}
	for _, name := range a.List() {
		a.last = max(a.last, NumberOf(name))
	}
	return a
}

// NumberOf returns the number in the name of an area's file. Later files have higher ones.
func NumberOf(name string) uint64 {
	digits, _, _ := strings.Cut(filepath.Base(name), ".")
	n, _ := strconv.ParseUint(digits, 10, 64) // zero for a stranger
	return n
}

// List returns the names of the area's files, from the cache folder.
func (a *Area) List() (names []string) {
	entries, _ := os.ReadDir(a.Path(a.dir)) // a folder that cannot be read has nothing to offer
	for _, e := range entries {
		names = append(names, filepath.Join(a.dir, e.Name()))
	}
	return names
}

// Path returns the path of something in the cache folder.
func (a *Area) Path(name string) string { return filepath.Join(a.root, name) }

// NewDraft returns an empty draft.
func (a *Area) NewDraft() *Draft { return &Draft{area: a} }

func (a *Area) hasMemory() bool { return a.memory.Load() < maxMemory }

// Create makes an empty file, named by a number and suffix. The caller must release it.
func (a *Area) Create(suffix string) (*File, error) {
	a.mu.Lock()
	a.last++
	name := filepath.Join(a.dir, strconv.FormatUint(a.last, 10)+suffix)
	a.mu.Unlock()
	var fd *os.File
	err := a.disk.WithSpace(func() (err error) {
		if err := os.MkdirAll(a.Path(a.dir), 0o700); err != nil {
			return err
		}
		fd, err = os.OpenFile(a.Path(name), os.O_RDWR|os.O_CREATE|os.O_EXCL|syscall.O_NONBLOCK, 0o600)
		return err
	})
	if err != nil {
		return nil, err
	}
	f := a.Open(name)
	f.fd = fd
	a.open.Add(1)
	return f, nil
}

// Open returns a file that is named from the cache folder. Whether it exists
// shows when it is used. The caller must release it.
func (a *Area) Open(name string) *File {
	a.mu.Lock()
	defer a.mu.Unlock()
	f := a.files[name]
	if f == nil {
		f = &File{area: a, name: name}
		a.files[name] = f
	}
	f.refs++
	return f
}

// InUse reports whether a file is open or has a draft in it.
func (a *Area) InUse(name string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.files[name] != nil
}

// Unused returns the files that have been released since they were last purged.
// They are kept so far because a crash might bring back a record that needs them.
func (a *Area) Unused() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.unused[:len(a.unused):len(a.unused)]
}

// Purge removes what Unused returned. Calls of the two must not overlap with another such pair.
func (a *Area) Purge(names []string) {
	for _, name := range names {
		_ = os.Remove(a.Path(name)) // the next start tries again
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.unused = a.unused[len(names):]
}

// SyncNames makes the names of the area's files, and the area's own, survive a power cut.
func (a *Area) SyncNames() error {
	for dir := a.dir; ; dir = filepath.Dir(dir) {
		f, err := os.Open(a.Path(dir))
		if err != nil {
			return err
		}
		if err := errors.Join(f.Sync(), f.Close()); err != nil || dir == "." {
			return err
		}
	}
}

// RemoveAll removes the area's files, the oldest first, but for those whose names end in spare.
func (a *Area) RemoveAll(spare string) (err error) {
	names := a.List()
	slices.SortFunc(names, func(x, y string) int { return cmp.Compare(NumberOf(x), NumberOf(y)) })
	if slices.ContainsFunc(names, func(name string) bool { return strings.HasSuffix(name, spare) }) {
		names = slices.DeleteFunc(names, func(name string) bool { return strings.HasSuffix(name, spare) })
	} else if len(names) > 0 {
		names = append(names, a.dir)
	}
	for _, name := range names {
		err = errors.Join(err, os.Remove(a.Path(name)))
	}
	return err
}

// Close closes the descriptors, and leaves the files for another process.
func (a *Area) Close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, f := range a.files {
		f.close()
	}
}
