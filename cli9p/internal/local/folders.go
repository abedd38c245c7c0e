package local

import (
	"path/filepath"
	"sync"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxIdle is about how many folders stay open while nothing uses them.
const maxIdle = 256

var errName error = &record.Error{Errno: linux.EINVAL, Text: "this system does not allow the name"}

// folders opens the folders below one, each through its parent, so that no
// name and no symbolic link can lead out of it.
type folders struct {
	top string

	mu   sync.Mutex
	open map[string]*folder // by path; guarded by mu
}

type folder struct {
	Dir
	users int // guarded by folders.mu
}

// Folder returns the folder at a path, and a function to call after its use.
func (t *folders) Folder(path string) (Dir, func(), error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closeIdle()
	f, err := t.reach(path)
	if err != nil {
		return nil, nil, err
	}
	f.users++
	return f.Dir, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		f.users--
	}, nil
}

// reach needs t.mu.
func (t *folders) reach(path string) (*folder, error) {
	if f := t.open[path]; f != nil {
		return f, nil
	}
	root, err := t.openAnew(path)
	if err != nil {
		return nil, err
	}
	t.open[path] = &folder{Dir: root}
	return t.open[path], nil
}

// openAnew needs t.mu.
func (t *folders) openAnew(path string) (Dir, error) {
	if path == "" {
		return openDir(t.top)
	}
	dir, name := files.Split(path)
	parent, err := t.reach(dir)
	if err != nil {
		return nil, err
	}
	return parent.OpenRoot(name)
}

// closeIdle needs t.mu.
func (t *folders) closeIdle() {
	if len(t.open) < 2*maxIdle {
		return
	}
	for path, f := range t.open {
		if f.users == 0 && path != "" && len(t.open) > maxIdle {
			_ = f.Close() // nothing is written through it
			delete(t.open, path)
		}
	}
}

// Parent is Folder for the one that holds a path. It also returns the name there.
func (t *folders) Parent(path string) (dir Dir, name string, done func(), err error) {
	at, name := files.Split(path)
	if path == "" {
		name = "."
	} else if !filepath.IsLocal(name) || filepath.Base(name) != name {
		return nil, "", nil, errName
	}
	dir, done, err = t.Folder(at)
	return dir, name, done, err
}

// in calls f with the folder that holds a path, and the name there.
func (t *folders) in(path string, f func(dir Dir, name string) error) error {
	dir, name, done, err := t.Parent(path)
	if err != nil {
		return err
	}
	defer done()
	return f(dir, name)
}

func (t *folders) isOpen(path string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.open[path] != nil
}

// Close closes all folders. None may be in use.
func (t *folders) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range t.open {
		_ = f.Close() // nothing is written through it
	}
	clear(t.open)
}
