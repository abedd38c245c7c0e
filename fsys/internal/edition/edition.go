//go:build linux

// Package edition tells apart the versions that a file has within one second, on
// a file system that keeps only whole seconds. They would share a stamp.
//
// Each gets a number, its edition, which is shown as the nanoseconds of its ctime.
// The server counts its own writes. A program may write in the same second too,
// so what a client has saved is hashed, and checked once that second is over.
package edition

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"maps"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxHashed = 16 << 20                // bytes; the save of a larger file waits for the next second
	settling  = 1100 * time.Millisecond // after which any write gets a later ctime
	maxFiles  = 1 << 16
)

// A note is what is kept about a file. It does not change once it is in the table.
type note struct {
	ID      record.ID
	Second  int64 // of its ctime
	Edition uint32
	Path    string

	// Until it has been checked.
	Unchecked bool
	Sum       uint64
	savedAt   time.Time
}

// A Table has the files whose edition is not zero, or that have yet to be checked.
type Table struct {
	tree *host.Tree
	log  *slog.Logger
	file file

	mu        sync.RWMutex     // guards the rest; never held while the export is used
	notes     map[uint64]*note // by inode number
	unchecked map[uint64]struct{}
	unsaved   []*note
}

// Open reads the table in the file name, which need not exist, and has tree show its editions.
func Open(name string, tree *host.Tree, log *slog.Logger) (*Table, error) {
	t := &Table{tree: tree, log: log, file: file{name: name}, notes: map[uint64]*note{}, unchecked: map[uint64]struct{}{}}
	if err := t.file.read(t.put); err != nil {
		return nil, err
	}
	t.unsaved = nil
	tree.Editions = t
	t.check(time.Now(), func(record.ID) {}) // before anyone is told a stamp
	return t, nil
}

// put needs t.mu.
func (t *Table) put(n *note) {
	ino := n.ID.Ino
	t.notes[ino] = n
	t.unsaved = append(t.unsaved, n)
	if n.Unchecked {
		t.unchecked[ino] = struct{}{}
		return
	}
	delete(t.unchecked, ino)
	if n.Edition == 0 {
		delete(t.notes, ino)
	}
}

// noteOf returns the note on a file in that second, or nil. It needs t.mu.
func (t *Table) noteOf(id record.ID, second int64) *note {
	if n := t.notes[id.Ino]; n != nil && n.ID == id && n.Second == second {
		return n
	}
	return nil
}

// Of implements host.Editions.
func (t *Table) Of(id record.ID, second int64) (edition uint32, willBeChecked bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if n := t.noteOf(id, second); n != nil {
		return n.Edition, n.Unchecked
	}
	return 0, false
}

// Wrote must follow a write to fd's file, before any client can look at it. before
// is its state until then, or zero if it is new.
func (t *Table) Wrote(fd host.FD, before *record.Attr, at string) {
	a, err := t.tree.Stat(fd)
	if err != nil || !t.tree.HasWholeSeconds(&a) {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.noteOf(a.ID, a.CTime.Sec) != nil || before.Size == a.Size && before.CTime.Sec == a.CTime.Sec {
		t.put(&note{ID: a.ID, Second: a.CTime.Sec, Edition: a.CTime.Nsec + 1, Path: at})
	}
}

// Saved sees to it that a file which a client has written gets another stamp than
// a's with any later change. Sync must come before the client is told that stamp.
func (t *Table) Saved(held host.FD, a *record.Attr, at string) {
	if !t.tree.HasWholeSeconds(a) || a.Size > maxHashed {
		t.tree.Settle(a)
		return
	}
	sum, err := sumOf(held)
	if err != nil {
		t.tree.Settle(a)
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.put(&note{ID: a.ID, Second: a.CTime.Sec, Edition: a.CTime.Nsec, Path: at, Unchecked: true, Sum: sum, savedAt: time.Now()})
}

func sumOf(held host.FD) (uint64, error) {
	fd, err := held.Peek()
	if err != nil {
		return 0, err
	}
	defer fd.Close()
	h := xxhash.New()
	_, err = io.Copy(h, io.NewSectionReader(fd, 0, maxHashed+1))
	return h.Sum64(), err
}

// Moved says that the server has moved a file or a folder.
func (t *Table) Moved(moved *record.Attr, from, to string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	move := func(n *note) {
		if rest, ok := host.Within(from, n.Path); ok && from != "" {
			there := *n
			there.Path = path.Join(to, rest)
			t.put(&there)
		}
	}
	if n := t.notes[moved.ID.Ino]; n != nil {
		move(n)
	}
	if moved.Mode.IsDir() {
		for ino := range t.unchecked {
			move(t.notes[ino])
		}
	}
}

// Run checks the files that have been saved, until ctx ends. It calls changed
// for each that has got a new edition.
func (t *Table) Run(ctx context.Context, changed func(record.ID)) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(settling / 4):
		}
		t.check(time.Now().Add(-settling), changed)
		t.retire()
	}
}

// check checks the files that were saved before then.
func (t *Table) check(savedBefore time.Time, changed func(record.ID)) {
	var due []*note
	t.mu.RLock()
	for ino := range t.unchecked {
		if n := t.notes[ino]; n.savedAt.Before(savedBefore) {
			due = append(due, n)
		}
	}
	t.mu.RUnlock()
	var advanced []record.ID
	for _, n := range due {
		checked := &note{ID: n.ID, Second: n.Second, Edition: t.editionNow(n), Path: n.Path}
		if t.replace(n, checked) && checked.Edition > n.Edition {
			advanced = append(advanced, n.ID)
		}
	}
	if len(due) > 0 {
		t.Sync()
	}
	for _, id := range advanced {
		changed(id)
	}
}

// editionNow returns zero for a file that has left the second of its note.
func (t *Table) editionNow(n *note) uint32 {
	held, _, err := t.tree.Find(t.tree.Root, n.Path, n.ID)
	if err != nil {
		return n.Edition
	}
	defer held.Close()
	sum, err := sumOf(held)
	now, statErr := t.tree.Restat(held, "")
	switch {
	case statErr == nil && now.CTime.Sec != n.Second:
		return 0
	case err == nil && sum != n.Sum:
		return n.Edition + 1
	}
	return n.Edition
}

// replace reports whether old was still the file's note.
func (t *Table) replace(old, n *note) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.notes[old.ID.Ino] != old {
		return false
	}
	t.put(n)
	return true
}

// retire makes room in a full table. The oldest files get a new ctime, and so need no edition.
func (t *Table) retire() {
	t.mu.RLock()
	var oldest []*note
	if len(t.notes) > maxFiles {
		oldest = slices.SortedFunc(maps.Values(t.notes), func(a, b *note) int { return cmp.Compare(a.Second, b.Second) })[:maxFiles/8]
	}
	t.mu.RUnlock()
	for _, n := range oldest {
		if n.Unchecked {
			continue
		}
		held, a, err := t.tree.Find(t.tree.Root, n.Path, n.ID)
		if err == nil && a.CTime.Sec == n.Second {
			_ = held.Chmod(a.Mode) // the server has written it, so as a rule it may
		}
		held.Close()
		t.replace(n, &note{ID: n.ID})
	}
}

// Sync makes the table durable. If it cannot, the editions hold until the server stops.
func (t *Table) Sync() {
	t.file.mu.Lock()
	defer t.file.mu.Unlock()
	t.mu.Lock()
	notes := t.unsaved
	t.unsaved = nil
	isWhole := len(notes) > 0 && t.file.needsRewrite(len(t.notes))
	if isWhole {
		notes = slices.Collect(maps.Values(t.notes))
	}
	t.mu.Unlock()
	if err := t.file.write(notes, isWhole); err != nil {
		t.log.Warn("cannot note the versions that files have had within one second", "err", err)
	}
}
