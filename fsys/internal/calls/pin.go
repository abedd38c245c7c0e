//go:build linux

package calls

import (
	"errors"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A held is a file that a record or a pin is using.
type held struct {
	id       record.ID
	fd       host.FD
	readable bool       // fd is open for reading
	view     *view.View // of a regular file
	refs     atomic.Int32
}

// hold takes over fd. A regular file is opened if it can be, so that it stays
// readable whatever becomes of its mode.
func hold(c *core.Core, fd host.FD, a *record.Attr, isOpen bool) *held {
	h := &held{id: a.ID, fd: fd, readable: isOpen}
	h.refs.Store(1)
	if !a.Mode.IsRegular() {
		return h
	}
	if !isOpen {
		if r, err := fd.Peek(); err == nil {
			fd.Close()
			h.fd, h.readable = r, true
		}
	}
	h.view = c.Views.Open(a.ID.Ino)
	return h
}

func (h *held) share() *held {
	h.refs.Add(1)
	return h
}

func (h *held) release() {
	if h.refs.Add(-1) == 0 {
		h.fd.Close()
		if h.view != nil {
			h.view.Close()
		}
	}
}

// pins are one session's.
type pins struct {
	core  *core.Core
	quota *core.Quota

	mu    sync.Mutex
	files map[record.Pin]*held // nil once closed; guarded by mu
}

func newPins(c *core.Core, quota *core.Quota) *pins {
	return &pins{core: c, quota: quota, files: map[record.Pin]*held{}}
}

func (p *pins) get(pin record.Pin) *held {
	p.mu.Lock()
	defer p.mu.Unlock()
	if h := p.files[pin]; h != nil {
		return h.share()
	}
	return nil
}

// put pins h, unless another record has made that pin meanwhile.
func (p *pins) put(pin record.Pin, h *held) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if pin == 0 || p.files == nil || p.files[pin] != nil {
		return nil
	}
	if err := p.core.Take(p.quota); err != nil {
		return err
	}
	p.files[pin] = h.share()
	return nil
}

func (p *pins) drop(list ...record.Pin) {
	for _, pin := range list {
		p.mu.Lock()
		h := p.files[pin]
		delete(p.files, pin)
		p.mu.Unlock()
		if h != nil {
			p.core.Give(p.quota)
			h.release()
		}
	}
}

func (p *pins) take() map[record.Pin]*held {
	p.mu.Lock()
	defer p.mu.Unlock()
	files := p.files
	p.files = nil
	return files
}

// move hands all pins to another set, and returns that.
func (p *pins) move(to *pins) *pins {
	if files := p.take(); files != nil {
		to.files, to.quota = files, p.quota
	}
	return to
}

func (p *pins) isEmpty() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.files) == 0
}

func (p *pins) close() {
	for _, h := range p.take() {
		p.core.Give(p.quota)
		h.release()
	}
}

// Bind makes every record of the connection refer to fd's file, which it takes over.
func (c *Conn) Bind(fd host.FD, a *record.Attr) { c.bound = hold(c.Core, fd, a, false) }

// file returns the file that ref names, to be released by the caller. It
// mends ref's path if the file has moved.
func (c *call) file(ref *record.Ref) (*held, error) {
	h := c.s.pins.get(ref.Pin)
	if c.bound != nil {
		h = c.bound.share()
	}
	if h != nil {
		if c.bound == nil && ref.ID != (record.ID{}) && ref.ID != h.id {
			h.release()
			return nil, unix.EBADF
		}
		return h, nil
	}
	fd, a, err := c.find(ref)
	if err != nil {
		return nil, err
	}
	h = hold(c.Core, fd, &a, false)
	if err := c.s.pins.put(ref.Pin, h); err != nil {
		h.release()
		return nil, err
	}
	return h, nil
}

// find holds the file at ref's path, or wherever in the scope its ID is known to have gone.
func (c *call) find(ref *record.Ref) (host.FD, record.Attr, error) {
	fd, a, err := c.Tree.Find(c.Root, ref.Path, ref.ID)
	if errors.Is(err, unix.ESTALE) {
		c.CatchUp(c.ctx)
		if path, ok := c.whereIs(ref.ID); ok {
			if fd, a, err = c.Tree.Find(c.Root, path, ref.ID); err == nil {
				ref.Path = path
			}
		}
	}
	return fd, a, err
}

func (c *call) whereIs(id record.ID) (string, bool) {
	full, ok := c.Locate(id)
	if !ok {
		return "", false
	}
	return host.Within(c.Prefix, full)
}

// pathOf returns where a held file is, from the export's root. The client's
// path for a pin may be out of date, and must not decide who gets at old versions.
func (c *call) pathOf(h *held, claimed string) string {
	if path, ok := c.Where(h.fd, h.id); ok {
		return path
	}
	return c.Full(claimed)
}

// attr returns the present attributes of fd's file.
func (c *call) attr(fd host.FD) (record.Attr, error) {
	a, err := c.Tree.Stat(fd)
	if err != nil {
		return a, err
	}
	return a, c.complete(fd, "", &a)
}

// complete fills in what a stat does not give.
func (c *call) complete(dir host.FD, name string, a *record.Attr) error {
	if a.Mode.IsRegular() {
		a.Rewrite = c.Views.Rewrite(a.ID.Ino)
	}
	return dir.Describe(name, a)
}
