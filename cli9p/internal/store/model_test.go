//go:build linux

package store

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, dir string, limit int64) *Store {
	t.Helper()
	s, err := Open(dir, limit, slog.New(slog.DiscardHandler))
	must(t, err)
	return s
}

// onDisk returns the space that a blob's file takes.
func onDisk(b *Blob) int64 {
	var st syscall.Stat_t
	_ = syscall.Stat(b.fileName(), &st) // a missing file takes none
	return st.Blocks * 512
}

// A model is one file on a server, with a store's copy of it.
type model struct {
	*testing.T
	rng  *rand.Rand
	s    *Store
	area *draft.Area
	b    *Blob
	attr record.Attr
	data []byte
}

// offset is often at or beside the edge of a block.
func (m *model) offset(limit int64) int64 {
	off := m.rng.Int64N(limit + 1)
	if m.rng.IntN(2) == 0 {
		off = off/BlockSize*BlockSize + m.rng.Int64N(3) - 1
	}
	return min(max(off, 0), limit)
}

func (m *model) span(limit int64) record.Range {
	a, b := m.offset(limit), m.offset(limit)
	return record.Range{Off: min(a, b), Len: max(a, b) - min(a, b)}
}

func (m *model) bytes(n int64) []byte {
	p := make([]byte, n)
	if m.rng.IntN(3) > 0 {
		_, _ = rand.NewChaCha8([32]byte{byte(m.rng.Int()), byte(m.rng.Int())}).Read(p)
	}
	return p
}

func (m *model) resize(size int64) {
	m.data = append(m.data[:min(size, int64(len(m.data)))], make([]byte, max(0, size-int64(len(m.data))))...)
}

func (m *model) fill() {
	r := Align(m.span(m.attr.Size), m.attr.Size)
	must(m, m.b.Fill(m.b.Era(), r.In(m.data, 0), r.Off, nil))
	if _, err := m.b.ReadAt(make([]byte, r.Len), r.Off); err != nil && r.Len > 0 {
		m.Fatalf("%v cannot be read once it is filled: %v", r, err)
	}
}

func (m *model) commit(damaged bool) {
	const most = 12 * BlockSize // enough for some drafts to get a file of their own
	complete := m.b.Complete() && !damaged
	var drafts draft.Stack
	for range 1 + m.rng.IntN(2) {
		drafts = append(drafts, m.draft(most))
	}
	merged := drafts.Merge(m.attr.Size)
	m.attr.Size = int64(len(m.data))
	m.attr.MTime.Sec++
	m.s.Fold(m.b, Commit{Drafts: merged, Now: &m.attr, Path: "f"})
	for _, d := range drafts {
		d.Discard()
	}
	old := m.b
	m.b = m.s.Get(&m.attr, "f")
	old.Release()
	if complete && !m.b.Complete() {
		m.Fatalf("a whole copy lacks %v after a commit", m.b.Missing(record.Range{Len: m.attr.Size}))
	}
}

// draft makes random changes to the file.
func (m *model) draft(most int64) *draft.Draft {
	d := m.area.NewDraft()
	defer d.Seal()
	write := func(r record.Range, shift int64) {
		if p := m.bytes(r.Len); r.Len > 0 {
			_, err := d.Write(p, r.Off)
			must(m, err)
			m.resize(max(int64(len(m.data)), shift+r.End()))
			copy(m.data[shift+r.Off:], p)
		}
	}
	if m.rng.IntN(4) == 0 {
		d.Append = true
		write(record.Range{Len: m.offset(2 * BlockSize)}, int64(len(m.data)))
		return d
	}
	for range 1 + m.rng.IntN(4) {
		if size := m.offset(most) * int64(m.rng.IntN(2)); m.rng.IntN(4) == 0 {
			must(m, d.Resize(int64(len(m.data)), size))
			m.resize(size)
		} else {
			write(m.span(most), 0)
		}
	}
	return d
}

func (m *model) damage() {
	if f, err := os.OpenFile(m.b.fileName(), os.O_WRONLY, 0); err == nil {
		defer f.Close()
		if off := m.offset(m.attr.Size); m.rng.IntN(2) == 0 {
			must(m, f.Truncate(off))
		} else {
			_, err = f.WriteAt([]byte("rot"), off)
			must(m, err)
		}
	}
}

func (m *model) check(r record.Range, damaged bool) {
	got, present := bytes.Repeat([]byte{0xAA}, int(r.Len)), len(m.b.Missing(r)) == 0
	switch _, err := m.b.ReadAt(got, r.Off); {
	case err == nil && !bytes.Equal(got, r.In(m.data, 0)):
		m.Fatalf("%v has the wrong bytes", r)
	case err != nil && (!errors.Is(err, ErrMissing) || len(m.b.Missing(r)) == 0 || present && !damaged):
		m.Fatalf("%v: %v, though it was present: %v", r, err, present)
	}
	var space int64
	for _, b := range m.s.blobs {
		space += b.space.Load()
	}
	if copies, unsent, _ := m.s.Usage(); copies != space || unsent != 0 || !damaged && onDisk(m.b) > m.b.space.Load()+8192 {
		m.Fatalf("it counts %d and %d unsent; its copies count %d; this one counts %d and takes %d", copies, unsent, space, m.b.space.Load(), onDisk(m.b))
	}
}

func TestACopyGivesTheFilesBytesOrNone(t *testing.T) {
	for seed := range uint64(6) {
		dir, damaging := t.TempDir(), seed%2 == 1
		m := &model{T: t, rng: rand.New(rand.NewPCG(seed, 1)), s: open(t, dir, 1<<30), attr: record.Attr{ID: record.ID{Ino: 7}}}
		m.b = m.s.Get(&m.attr, "f")
		for range 150 {
			m.area = draft.NewArea(dir, "changes", m.s)
			switch n := m.rng.IntN(40); {
			case n < 16:
				m.commit(damaging)
			case n < 30:
				m.fill()
			case n < 34:
				m.b.trim()
			case n < 39 && damaging:
				m.damage()
			case n == 39:
				all := record.Range{Len: m.attr.Size}
				missing := m.b.Missing(all)
				m.b.Release()
				m.s.Close()
				m.s = open(t, dir, 1<<30)
				if m.b = m.s.Get(&m.attr, "f"); !slices.Equal(m.b.Missing(all), missing) {
					t.Fatalf("it lacked %v, and after a restart %v", missing, m.b.Missing(all))
				}
			}
			m.check(m.span(m.attr.Size), damaging)
			for _, k := range blocks(record.Range{Len: m.attr.Size}) {
				m.check(k, damaging)
			}
		}
		m.b.Release()
		m.s.Close()
	}
}

func TestTheEndOfAHugeFileCostsLittle(t *testing.T) {
	s := open(t, t.TempDir(), 1<<20)
	defer s.Close()
	b := s.Get(&record.Attr{Size: maxSize}, "f")
	defer b.Release()
	must(t, b.Fill(b.Era(), zeroBlock[:], maxSize-BlockSize, nil))
	got := []byte{1}
	if _, err := b.ReadAt(got, maxSize-1); err != nil || got[0] != 0 {
		t.Errorf("read %v (%v)", got, err)
	}
}

func TestRewritingOneBlockTakesNoMoreMemoryEachTime(t *testing.T) {
	s := open(t, t.TempDir(), 1<<20)
	defer s.Close()
	b := s.Get(&record.Attr{Size: 4}, "f")
	defer b.Release()
	for range 1000 {
		must(t, b.Fill(b.Era(), []byte("text"), 0, nil))
	}
	if n := len(b.filled); n > 100 || !b.trim() || b.Complete() {
		t.Errorf("it notes %d ranges; complete after a trim: %v", n, b.Complete())
	}
}

func TestAWriteThatIsCutShortCountsWhatItWrote(t *testing.T) {
	s := open(t, t.TempDir(), 1<<20)
	defer s.Close()
	d := draft.NewArea(t.TempDir(), "changes", s).NewDraft()
	must(t, d.Spill())
	defer d.Discard()
	const room = 1 << 30
	var limit syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit))
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: room, Max: limit.Max}))
	n, err := d.Write([]byte("too long"), room-3)
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit))
	if n != 3 || !errors.Is(err, syscall.EFBIG) {
		t.Errorf("wrote %d (%v), want 3 and EFBIG", n, err)
	}
}
