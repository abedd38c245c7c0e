//go:build linux

// Package journal changes a file in place, all or nothing.
//
// Before the first byte changes, an entry with the bytes to be replaced is made
// durable. Once the new bytes are durable, the entry is retired. An entry that
// is found at start-up is played back. The file keeps its inode, and with it
// its links, owner, extended attributes and locks.
package journal

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Journal is a folder of entries.
type Journal struct {
	Dir  string
	Tree *host.Tree
	Root record.ID // of Tree
	Once *once.Log
	Log  *slog.Logger

	mu     sync.Mutex
	slates []slate // that no commit is using; guarded by mu
}

// An entry file holds old bytes at their own offsets, then at the old size a header as JSON,
// then the header's length and xxhash64, each as 8 little-endian bytes. One that holds no
// bytes may have zeros of any length before the header.
type header struct {
	Export   record.ID // its root
	Path     []byte    // from there
	ID       record.ID
	Once     once.Key
	Base     record.Stamp // the client's name for the old version, if it knew that one
	Mode     p9.FileMode  // this and the next four are the old version's
	UID      p9.UID
	GID      p9.GID
	MTime    record.Time
	OldSize  int64
	NewSize  int64
	Dirty    []record.Range // what will be written
	Sums     []byte         // the xxhash64 of each new block of Dirty
	Same     []record.Range // what the commit covers, and found as it wants it
	SameSum  uint64         // the xxhash64 of those bytes, joined
	Saved    []record.Range // what the entry holds
	ModeOnly bool           // only Mode is to be put back
}

// blocks cuts r into the units that are old or new as a whole. The old size ends
// one, since a recovery that is cut short may have truncated the file there.
func (h *header) blocks(r record.Range) []record.Range {
	before := record.Range{Off: r.Off, Len: min(r.Len, max(0, h.OldSize-r.Off))}
	return record.Cut([]record.Range{before, {Off: before.End(), Len: r.Len - before.Len}}, blockSize)
}

// A Change is one commit to one file.
type Change struct {
	File host.FD // open for reading and writing
	Path string  // from the export's root
	Old  record.Attr
	Once once.Key
	Base record.Stamp // unless zero, what the client calls Old
	Content
	Append bool // the bytes go to the file's end, wherever that is by then

	Restored record.Stamp // set if Apply failed and put the old version back: its stamp now

	journal *Journal
	header  header
	entry   host.FD // None until there is something to put in it
	name    string
	onSlate bool
	unsaved error // why the entry lacks the tail that is to be cut off
}

func (j *Journal) newEntry() (host.FD, string, error) {
	name := filepath.Join(j.Dir, fmt.Sprintf("%016x", rand.Uint64()))
	fd, err := host.OpenPath(name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
	return fd, name, err
}

func (h *header) encode() []byte {
	b, _ := json.Marshal(h) // it has only numbers and lists
	sum := xxhash.Sum64(b)
	b = binary.LittleEndian.AppendUint64(b, uint64(len(b)))
	return binary.LittleEndian.AppendUint64(b, sum)
}

func (c *Change) openEntry() {
	if c.entry == host.None && c.unsaved == nil {
		c.entry, c.name, c.unsaved = c.journal.newEntry()
	}
}

// Prepare works out what differs, and saves the old bytes. It leaves the file
// alone. Close must follow, whatever it returns.
func (j *Journal) Prepare(c *Change) (err error) {
	c.journal, c.Keep = j, min(c.Keep, c.Old.Size)
	c.header = header{
		Export: j.Root, Path: []byte(c.Path), ID: c.Old.ID, Once: c.Once, Base: c.Base,
		Mode: c.Old.Mode, UID: c.Old.UID, GID: c.Old.GID, MTime: c.Old.MTime, OldSize: c.Old.Size, NewSize: c.Size,
	}
	h := &c.header
	if c.entry = host.None; c.Size < h.OldSize { // even a hole that is cut off is read from the entry
		c.openEntry()
	}
	fresh := buffers.Get().(*[record.PieceSize]byte)
	defer buffers.Put(fresh)
	same := xxhash.New()
	err = pieces(c.with(c.File.Extents(c.Keep, min(c.Size, h.OldSize))), func(r record.Range, old []byte) error {
		if err := host.Fill(c.File, old, r.Off); err != nil {
			return err
		}
		if err := c.overlay(append(fresh[:0], old...), r.Off); err != nil {
			return err
		}
		var replaced []record.Range
		for _, b := range h.blocks(r) {
			if block := b.In(fresh[:], r.Off); c.Append || !bytes.Equal(block, b.In(old, r.Off)) {
				h.Dirty, h.Sums = record.Extend(h.Dirty, b), binary.LittleEndian.AppendUint64(h.Sums, xxhash.Sum64(block))
				replaced = record.Extend(replaced, record.Range{Off: b.Off, Len: min(b.Len, h.OldSize-b.Off)})
			} else {
				h.Same = record.Extend(h.Same, b)
				_, _ = same.Write(block) // it cannot fail
			}
		}
		for _, b := range replaced {
			c.save(b, b.In(old, r.Off))
		}
		return nil
	})
	if h.SameSum = same.Sum64(); err != nil {
		return err
	}
	return pieces(c.File.Extents(c.Size, h.OldSize), func(r record.Range, old []byte) error {
		if c.unsaved != nil {
			return nil
		}
		err := host.Fill(c.File, old, r.Off)
		c.save(r, old)
		return err
	})
}

func (c *Change) save(r record.Range, old []byte) {
	c.openEntry()
	if c.header.Saved = record.Extend(c.header.Saved, r); c.unsaved == nil {
		c.unsaved = writeSparse(c.entry, old, r.Off, 0)
	}
}

// Differs reports whether the new bytes are other than the old.
func (c *Change) Differs() bool { return len(c.header.Dirty) > 0 || c.Size != c.Old.Size }

// Dirty returns the ranges that Apply writes.
func (c *Change) Dirty() []record.Range { return c.header.Dirty }

// Apply changes the file and makes that durable, or leaves the file as it was.
// finish runs after the bytes are written, and done once they are durable.
// If old bytes were replaced, the caller gets them.
func (c *Change) Apply(finish func(), done func() error) (*view.Undo, error) {
	h := &c.header
	journaled := len(h.Dirty) > 0 // a change of size alone is atomic as it is, and must work on a full disk
	if journaled {
		if err := c.seal(); err != nil {
			return nil, fmt.Errorf("saving the old bytes: %w", err)
		}
	}
	err := c.write()
	if err == nil {
		finish()
		err = c.File.Sync()
	}
	if err == nil {
		err = done()
	}
	if err != nil {
		if journaled {
			c.rollBack()
		}
		return nil, err
	}
	if len(h.Saved) == 0 && c.Size >= h.OldSize {
		return nil, nil
	}
	u := &view.Undo{Old: c.Old, Ranges: slices.Clone(h.Saved), Data: host.None}
	u.Ranges = slices.DeleteFunc(u.Ranges, func(r record.Range) bool { return r.Off >= c.Size })
	u.Ranges = record.Extend(u.Ranges, record.Range{Off: c.Size, Len: h.OldSize - c.Size}) // with its holes
	if c.unsaved == nil {
		u.Data, _ = c.entry.Dup() // None on failure
	}
	return u, nil
}

// seal makes the entry durable.
func (c *Change) seal() (err error) {
	text, at := c.header.encode(), c.Old.Size
	if c.entry == host.None && c.unsaved == nil && len(text) <= blockSize {
		defer func() { c.onSlate = err == nil }()
		text, at = append(make([]byte, blockSize-len(text), blockSize), text...), 0
		if s, ok := c.journal.takeSlate(); ok {
			c.entry, c.name = s.fd, s.name
			return s.write(text)
		}
	}
	if c.openEntry(); c.unsaved != nil {
		return c.unsaved
	}
	if _, err := c.entry.WriteAt(text, at); err != nil {
		return err
	}
	named := make(chan error, 1)
	go func() { named <- state.Sync(c.journal.Dir) }()
	return errors.Join(c.entry.Sync(), <-named)
}

func (c *Change) write() error {
	err := pieces(c.header.Dirty, func(r record.Range, buf []byte) error {
		if err := c.overlay(buf, r.Off); err != nil { // Dirty has no kept bytes
			return err
		}
		if c.Append {
			return c.File.Append(buf)
		}
		return writeSparse(c.File, buf, r.Off, c.Old.Size)
	})
	if err != nil || c.Append {
		return err
	}
	return c.File.Truncate(c.Size)
}

func (c *Change) rollBack() {
	if now, err := c.journal.restore(c.File, c.entry, &c.header); err == nil {
		c.Restored = now
	} else {
		c.journal.Log.Error("cannot undo a failed commit; the next start will", "path", c.Path, "err", err)
		c.name = ""
	}
}

// Close retires the entry. If keep is not nil, it is first offered the file of
// old bytes, which it may move away; whole tells if that is the entire old version.
func (c *Change) Close(keep func(name string, whole bool)) error {
	if c.entry == host.None || c.onSlate && c.name != "" && c.journal.wipe(slate{c.entry, c.name}) {
		return nil
	}
	defer c.entry.CloseSoon()
	if c.name == "" {
		return nil
	}
	if h := &c.header; keep != nil && c.unsaved == nil && len(h.Saved) > 0 {
		if whole, ok := c.strip(); ok {
			keep(c.name, whole)
		}
	}
	if err := os.Remove(c.name); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	if len(c.header.Dirty) == 0 {
		return nil
	}
	return state.Sync(c.journal.Dir)
}

// strip takes the header off the entry. If little of the old version is
// missing from the entry, it copies that in from the file, where it still is.
func (c *Change) strip() (whole, ok bool) {
	h := &c.header
	rest := record.Without(record.Range{Len: h.OldSize}, h.Saved)
	missing := record.Total(rest)
	if c.entry.Truncate(h.OldSize) != nil {
		return false, false
	}
	if missing > max(record.PieceSize, h.OldSize-missing) {
		return false, true
	}
	return pieces(rest, func(r record.Range, buf []byte) error {
		if err := host.Fill(c.File, buf, r.Off); err != nil {
			return err
		}
		return writeSparse(c.entry, buf, r.Off, 0)
	}) == nil, true
}

// OpenOwned opens for reading and writing a file that the server owns but whose
// mode forbids it, by changing the mode for a moment.
func (j *Journal) OpenOwned(fd host.FD, path string, a *record.Attr) (host.FD, error) {
	entry, name, err := j.newEntry()
	if err != nil {
		return host.None, err
	}
	defer entry.Close()
	defer os.Remove(name)
	if err := entry.Append((&header{Export: j.Root, Path: []byte(path), ID: a.ID, Mode: a.Mode, ModeOnly: true}).encode()); err != nil {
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
