//go:build linux

package draft

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"testing"

	"pgregory.net/rapid"
)

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A testDisk counts what is charged to it, and takes no writes while it is full.
type testDisk struct {
	charged int64
	full    bool
}

func (d *testDisk) Charge(bytes int64) { d.charged += bytes }

func (d *testDisk) WithSpace(write func() error) error {
	if d.full {
		return syscall.ENOSPC
	}
	return write()
}

// resized returns a copy of data that is cut, or extended with zeros.
func resized(data []byte, size int64) []byte {
	out := make([]byte, size)
	copy(out, data)
	return out
}

// read returns what a stack makes of base, from off on. The buffer starts dirty, to show a byte that nobody fills.
func read(t rapid.TB, s Stack, base []byte, off int64) []byte {
	t.Helper()
	below := int64(len(base))
	p := bytes.Repeat([]byte{0xEE}, int(s.SizeOver(below)-off))
	rest, err := s.Read(p, off, below)
	must(t, err)
	for _, r := range rest {
		copy(r.In(p, off), r.In(base, 0))
	}
	return p
}

// commit returns what the server makes of base when it is sent m.
func commit(t rapid.TB, m *Merged, base []byte) []byte {
	t.Helper()
	out := resized(base[:m.Keep], m.Size)
	for _, e := range m.Extents {
		_, err := m.ReadAt(e.In(out, 0), e.Off)
		must(t, err)
	}
	return out
}

func wantBytes(t rapid.TB, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Fatalf("%s gives %d bytes, want %d:\n%.200x\n%.200x", what, len(got), len(want), got, want)
	}
}

// pack moves a sealed draft's bytes from memory into a file, behind other bytes, as the log does.
func pack(t rapid.TB, d *Draft) {
	const at = 7
	f, err := d.area.Create(".log")
	must(t, err)
	defer f.Release()
	_, err = f.WriteAt(d.InMemory(), at)
	must(t, err)
	d.StoredIn(f, at)
}

// A model is a stack of drafts over a base, beside the plain bytes that they should make.
type model struct {
	*rapid.T
	area       *Area
	stack      Stack
	base, want []byte
	unit       int64 // of sizes and offsets; a large one makes drafts spill by themselves
	source     *rand.ChaCha8
}

func (m *model) length(label string, most int64) int64 {
	return m.unit * rapid.Int64Range(0, most).Draw(m.T, label)
}

func (m *model) randomBytes(n int64) []byte {
	p := make([]byte, n)
	_, _ = m.source.Read(p) // it cannot fail
	return p
}

// addDraft writes one more draft, and seals it.
func (m *model) addDraft() {
	d := m.area.NewDraft()
	m.stack = append(m.stack, d)
	actions := []string{"write", "write", "write", "resize", "spill"}
	d.Append = rapid.Bool().Draw(m.T, "appends")
	if d.Append {
		actions = []string{"append", "append", "spill"}
	}
	for _, action := range rapid.SliceOfN(rapid.SampledFrom(actions), 0, 8).Draw(m.T, "actions") {
		m.act(d, action)
		wantBytes(m, "a read after a "+action, read(m, m.stack, m.base, 0), m.want)
	}
	d.Seal()
	if !d.IsSound() {
		m.Fatalf("writes have made the unsound shape %+v", d.Shape)
	}
	if d.OwnFile() == nil && rapid.Bool().Draw(m.T, "is packed") {
		pack(m, d)
	}
	if rapid.Bool().Draw(m.T, "spills when sealed") {
		must(m, d.Spill())
	}
	must(m, d.Verify())
}

func (m *model) act(d *Draft, action string) {
	size := int64(len(m.want))
	switch action {
	case "write":
		off := m.length("offset", 40)
		p := m.randomBytes(m.unit + m.length("length", 15))
		_, err := d.Write(p, off)
		must(m, err)
		m.want = resized(m.want, max(size, off+int64(len(p))))
		copy(m.want[off:], p)
	case "append":
		p := m.randomBytes(m.unit + m.length("length", 7))
		_, err := d.Write(p, d.Size)
		must(m, err)
		m.want = append(m.want, p...)
	case "resize":
		to := m.length("size", 50)
		must(m, d.Resize(size, to))
		m.want = resized(m.want, to)
	case "spill":
		must(m, d.Spill())
	}
}

// restore replaces each draft that is on disk with what the next process would make of it.
func (m *model) restore() {
	for i, d := range m.stack {
		if at := d.Location(); at.File != "" {
			must(m, m.area.Check(d.Shape, at))
			m.stack[i] = m.area.Restore(d.Shape, at)
			d.Discard()
		}
	}
	m.area.Purge(m.area.Unused())
}

func TestAnyStackOfDraftsActsAsPlainBytes(t *testing.T) {
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(root, "")
		must(t, err)
		disk := &testDisk{}
		m := &model{T: t, area: NewArea(dir, "area", disk), source: rand.NewChaCha8([32]byte{})}
		defer m.area.Close()
		m.unit = rapid.SampledFrom([]int64{1, 1, 1, maxPacked/16 + 1}).Draw(t, "unit")
		m.base = m.randomBytes(m.length("base", 40))
		m.want = slices.Clone(m.base)
		for range rapid.IntRange(1, 4).Draw(t, "drafts") {
			m.addDraft()
		}
		m.restore()

		off := rapid.Int64Range(0, int64(len(m.want))).Draw(t, "read from")
		wantBytes(t, "a read of restored drafts", read(t, m.stack, m.base, off), m.want[off:])
		merged := m.stack.Merge(int64(len(m.base)))
		wantBytes(t, "a commit of the merged drafts", commit(t, merged, m.base), m.want)
		copied, err := m.area.Copy(merged)
		must(t, err)
		must(t, copied.Verify())
		wantBytes(t, "a copy", read(t, Stack{copied}, m.base, 0), commit(t, merged, make([]byte, len(m.base))))

		for _, d := range append(m.stack, copied) {
			before := disk.charged
			d.Discard()
			if freed := before - disk.charged; freed != d.Bytes() {
				t.Fatalf("a draft of %d bytes was charged %d", d.Bytes(), freed)
			}
		}
		m.area.Purge(m.area.Unused())
		if disk.charged != 0 || m.area.memory.Load() != 0 || m.area.open.Load() != 0 || len(m.area.List()) != 0 {
			t.Fatalf("left over: a charge of %d, %d bytes of memory, %d descriptors, the files %q",
				disk.charged, m.area.memory.Load(), m.area.open.Load(), m.area.List())
		}
	})
}

func TestVerifyFindsDamage(t *testing.T) {
	places := map[string]func(rapid.TB, *Draft){
		"packed":         pack,
		"at its offsets": func(t rapid.TB, d *Draft) { must(t, d.Spill()) },
	}
	damages := []struct {
		name  string
		apply func(path string, data []byte) error
		want  error
	}{
		{"altered", func(path string, data []byte) error {
			return os.WriteFile(path, bytes.Replace(data, []byte("second"), []byte("sec0nd"), 1), 0o600)
		}, ErrDamaged},
		{"cut short", func(path string, data []byte) error { return os.Truncate(path, int64(len(data)-1)) }, io.ErrUnexpectedEOF},
		{"removed", func(path string, _ []byte) error { return os.Remove(path) }, os.ErrNotExist},
	}
	for place, store := range places {
		for _, damage := range damages {
			t.Run(place+", "+damage.name, func(t *testing.T) {
				root := t.TempDir()
				area := NewArea(root, "area", &testDisk{})
				d := area.NewDraft()
				for i, text := range []string{"first", "second"} {
					_, err := d.Write([]byte(text), int64(100*i))
					must(t, err)
				}
				d.Seal()
				store(t, d)
				area.Close()

				path := area.Path(d.Location().File)
				data, err := os.ReadFile(path)
				must(t, err)
				must(t, damage.apply(path, data))
				restored := NewArea(root, "area", &testDisk{}).Restore(d.Shape, d.Location())
				if err := restored.Verify(); !errors.Is(err, damage.want) {
					t.Errorf("Verify returns %v, want %v", err, damage.want)
				}
			})
		}
	}
}

func TestADraftThatCannotSpillKeepsWhatItHad(t *testing.T) {
	disk := &testDisk{full: true}
	d := NewArea(t.TempDir(), "area", disk).NewDraft()
	_, err := d.Write([]byte("small"), 0)
	must(t, err)
	n, err := d.Write(make([]byte, maxPacked), 2)
	if n != 0 || !errors.Is(err, syscall.ENOSPC) || disk.charged != 5 {
		t.Errorf("the write stores %d bytes and returns %v, with %d charged", n, err, disk.charged)
	}
	wantBytes(t, "a read", read(t, Stack{d}, nil, 0), []byte("small"))
}
