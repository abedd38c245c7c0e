//go:build linux

// Package view keeps readers from seeing a mix of two versions of a file.
//
// Commits change a file in place. Each leaves the bytes that it replaced with
// the views that were open, and those go on reading the version that they opened.
package view

import (
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxBehind   = 64      // commits that a view may lag by, since each costs a descriptor
	maxRewrites = 1 << 16 // files in a generation of rewrite counts
)

// A Table knows the files that are open.
type Table struct {
	mu            sync.Mutex
	files         map[uint64]*file  // guarded by mu
	recent, older map[uint64]uint32 // rewrite counts; guarded by mu
}

type file struct {
	commit sync.RWMutex       // held for writing while a commit is applied
	views  map[*View]struct{} // guarded by Table.mu
}

// A View is one opening of a regular file.
type View struct {
	table *Table
	ino   uint64
	file  *file

	// Guarded by file.commit.
	undo []*Undo // the oldest first
	lost bool    // the version that was opened is gone

	behind atomic.Bool // undo or lost is set
}

// An Undo holds what a commit replaced.
type Undo struct {
	Old    record.Attr
	Ranges []record.Range // rising
	Data   host.FD        // has them at their own offsets; None if they could not be kept
	refs   atomic.Int32
}

func (u *Undo) release() {
	if u.refs.Add(-1) == 0 {
		u.Data.Close()
	}
}

// Open returns a view of the file's present version.
func (t *Table) Open(ino uint64) *View {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.files[ino]
	if f == nil {
		if t.files == nil {
			t.files = map[uint64]*file{}
		}
		f = &file{views: map[*View]struct{}{}}
		t.files[ino] = f
	}
	v := &View{table: t, ino: ino, file: f}
	f.views[v] = struct{}{}
	return v
}

// IsOpen reports whether the file has a view.
func (t *Table) IsOpen(id record.ID) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.files[id.Ino] != nil
}

// Rewrite returns the file's record.Attr.Rewrite.
func (t *Table) Rewrite(ino uint64) uint32 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.rewrite(ino)
}

func (t *Table) rewrite(ino uint64) uint32 {
	if n, ok := t.recent[ino]; ok {
		return n
	}
	return t.older[ino]
}

// Close ends the view.
func (v *View) Close() {
	v.table.mu.Lock()
	delete(v.file.views, v)
	if len(v.file.views) == 0 {
		delete(v.table.files, v.ino)
	}
	v.table.mu.Unlock()
	v.CatchUp()
}

// CatchUp moves the view to the file's present version.
func (v *View) CatchUp() {
	if v.behind.Load() {
		v.file.commit.Lock()
		defer v.file.commit.Unlock()
		v.reset()
	}
}

func (v *View) reset() {
	for _, u := range v.undo {
		u.release()
	}
	v.undo, v.lost = nil, false
	v.behind.Store(false)
}

// Hold calls f while no commit is being applied.
func (v *View) Hold(f func(Version) error) error {
	v.file.commit.RLock()
	defer v.file.commit.RUnlock()
	return f(Version{v})
}

// Commit calls apply while nobody reads or writes. If apply replaced bytes, it
// returns them, and the other views take them over. v moves to the new version.
func (v *View) Commit(apply func() (*Undo, error)) error {
	v.file.commit.Lock()
	defer v.file.commit.Unlock()
	u, err := apply()
	if err == nil {
		v.reset()
	}
	if u == nil {
		return err
	}
	u.refs.Store(1)
	defer u.release()

	t := v.table
	t.mu.Lock()
	defer t.mu.Unlock()
	u.Old.Rewrite = t.rewrite(v.ino)
	if t.recent == nil || len(t.recent) >= maxRewrites {
		t.recent, t.older = map[uint64]uint32{}, t.recent
	}
	if t.recent[v.ino] = u.Old.Rewrite + 1; u.Old.Rewrite == 0 {
		t.recent[v.ino] += rand.Uint32N(1 << 13) // so as not to repeat a count from before a restart
	}
	for other := range v.file.views {
		switch {
		case other == v || other.lost:
			continue
		case u.Data == host.None || len(other.undo) == maxBehind:
			other.reset()
			other.lost = true
		default:
			u.refs.Add(1)
			other.undo = append(other.undo, u)
		}
		other.behind.Store(true)
	}
	return err
}

// A Version is what a view shows, during a Hold.
type Version struct{ v *View }

// Old returns the attributes of the version if a commit has replaced it, or else nil.
func (s Version) Old() *record.Attr {
	if len(s.v.undo) == 0 {
		return nil
	}
	return &s.v.undo[0].Old
}

// ReadAt reads the version, given the open file.
func (s Version) ReadAt(live host.FD, p []byte, off int64) (int, error) {
	if s.v.lost {
		return 0, unix.ESTALE
	}
	old := s.Old()
	if old == nil {
		return live.ReadAt(p, off)
	}
	n := max(0, min(int64(len(p)), old.Size-off))
	if err := host.Fill(live, p[:n], off); err != nil {
		return 0, err
	}
	for _, u := range slices.Backward(s.v.undo) {
		if err := host.FillRanges(u.Data, p[:n], off, u.Ranges); err != nil {
			return 0, err
		}
	}
	if n < int64(len(p)) {
		return int(n), io.EOF
	}
	return int(n), nil
}
