//go:build linux

package host

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A tightPool has room for one descriptor.
type tightPool struct {
	*Pool
	t     *testing.T
	dir   string
	moved map[record.ID]string
}

func newTightPool(t *testing.T) *tightPool {
	p := &tightPool{t: t, dir: t.TempDir(), moved: map[record.ID]string{}}
	tree, err := OpenTree(p.dir, t.TempDir(), false)
	p.check(err)
	t.Cleanup(tree.Root.Close)
	p.Pool = &Pool{Tree: tree, Budget: 1, InUse: func(record.ID) bool { return false }}
	p.Locate = func(id record.ID) (string, bool) { return p.moved[id], p.moved[id] != "" }
	return p
}

func (p *tightPool) check(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

func (p *tightPool) path(name string) string { return filepath.Join(p.dir, name) }

func (p *tightPool) holdNew(name string) *Handle {
	p.check(errors.Join(os.MkdirAll(filepath.Dir(p.path(name)), 0o755), os.WriteFile(p.path(name), nil, 0o644)))
	fd, a, err := p.Tree.Find(p.Tree.Root, name, record.ID{})
	p.check(err)
	h := p.Hold(fd, a.ID)
	p.t.Cleanup(h.Close)
	return h
}

func (p *tightPool) expect(h *Handle, parked bool, want error) {
	p.t.Helper()
	if (h.fd == None) != parked {
		p.t.Errorf("parked: got %v", !parked)
	}
	fd, err := h.Get()
	if !errors.Is(err, want) {
		p.t.Fatalf("got %v, want %v", err, want)
	} else if err != nil {
		return
	}
	defer h.Put()
	if a, err := p.Tree.Stat(fd); err != nil || a.ID != h.ID {
		p.t.Errorf("got the file %v (%v), want %v", a.ID, err, h.ID)
	}
}

func TestParkedHandleFollowsARename(t *testing.T) {
	p := newTightPool(t)
	inside, beside := p.holdNew("d/f"), p.holdNew("d2/f")
	p.holdNew("other")
	p.check(os.Rename(p.path("d"), p.path("e")))
	p.Renamed(p.Tree.Root, "d", p.Tree.Root, "e")
	p.expect(inside, true, nil)
	p.expect(beside, true, nil)
}

func TestParkedHandleNeverTakesAnotherFile(t *testing.T) {
	p := newTightPool(t)
	h := p.holdNew("f")
	p.holdNew("other")
	p.check(errors.Join(os.Rename(p.path("f"), p.path("g")), os.Rename(p.path("other"), p.path("f"))))
	p.expect(h, true, unix.ESTALE)
	p.moved[h.ID] = "g"
	p.expect(h, true, nil)
}

func TestRemovedFileIsNotParked(t *testing.T) {
	p := newTightPool(t)
	h := p.holdNew("f")
	p.check(os.Remove(p.path("f")))
	p.holdNew("other")
	p.expect(h, false, nil)
}
