//go:build linux

package changelog

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type roomyDisk struct{}

func (roomyDisk) Charge(int64)                       {}
func (roomyDisk) WithSpace(write func() error) error { return write() }

var (
	testExport = record.ID{Ino: 2, Gen: 9}
	testClient = record.ClientID([]byte("0123456789abcdef"))
)

// A bench is a log in a cache folder of its own.
type bench struct {
	testing.TB
	dir string
	log *Log
}

func newBench(t testing.TB) *bench { return benchIn(t, t.TempDir()) }

func benchIn(t testing.TB, dir string) *bench {
	b := &bench{TB: t, dir: dir}
	b.reopen()
	t.Cleanup(func() { b.log.Area.Close() })
	return b
}

// reopen drops the log as a kill would, and opens it again.
func (b *bench) reopen() {
	if b.log != nil {
		b.log.Area.Close()
	}
	b.log = Open(Config{Dir: b.dir, Export: testExport, Client: testClient, Disk: roomyDisk{}, Logger: slog.New(slog.DiscardHandler), Forget: func(uint64) {}})
}

func discard(gone []*Entry) {
	for _, e := range gone {
		if e.Draft != nil {
			e.Draft.Discard()
		}
	}
}

func (b *bench) append(c Change) *Entry {
	b.Helper()
	effect, err := b.log.Append(c)
	must(b, err)
	discard(effect.Gone)
	for _, d := range effect.Obsolete {
		d.Discard()
	}
	return effect.Entry
}

func (b *bench) whole(text string) *draft.Draft {
	d := b.log.Area.NewDraft()
	must(b, d.Resize(0, 0))
	_, err := d.Write([]byte(text), 0)
	must(b, err)
	d.Seal()
	return d
}

// old returns a file that the server has.
func (b *bench) old(name string) *File {
	return b.log.NewFile(b.log.Root, name, record.Attr{ID: record.ID{Ino: 50 + uint64(name[0])}, Mode: p9.ModeRegular}, 0)
}

func (b *bench) write(f *File, text string) *Entry {
	return b.append(Change{Kind: record.StepWrite, File: f, Draft: b.whole(text), Behind: true, Time: record.Time{Sec: 1}})
}

func (b *bench) create(name, text string) *File {
	f := b.log.NewFile(b.log.Root, name, record.Attr{Mode: p9.ModeRegular}, 0)
	b.append(Change{Kind: record.StepMake, File: f, Dir: b.log.Root, Name: name, Mode: p9.ModeRegular, Behind: true, Time: record.Time{Sec: 1}})
	b.write(f, text)
	return f
}

func (b *bench) rename(f *File, from, to string, victim *File) {
	root := b.log.Root
	b.append(Change{Kind: record.StepRename, File: f, Dir: root, Name: from, NewDir: root, NewName: to, Victim: victim, LastName: true, Behind: true})
}

func (b *bench) remove(f *File, name string) {
	b.append(Change{Kind: record.StepRemove, File: f, Dir: b.log.Root, Name: name, LastName: true, Behind: true})
}

// tell describes entries: each one's kind, path, and the start of its bytes.
func tell(entries []*Entry) string {
	var words []string
	for _, e := range entries {
		word := []string{"make", "link", "remove", "rename", "write", "setattr", "setxattr"}[e.Kind] + " " + e.Path()
		if e.Bytes() > 0 {
			start := make([]byte, min(e.Draft.Extents[0].Len, 5))
			_, _ = e.Draft.ReadAt(start, 0) // zeros show a failure
			word += "=" + string(start)
		}
		if e.Suspect {
			word += "?"
		}
		words = append(words, word)
	}
	return strings.Join(words, ", ")
}

func (b *bench) want(entries string) {
	b.Helper()
	if got := tell(b.log.Entries()); got != entries {
		b.Errorf("the log has %q, want %q", got, entries)
	}
}

func (b *bench) take(entries string) *Flight {
	b.Helper()
	f, _ := b.log.Take(TakeOptions{})
	got := ""
	if f != nil {
		got = tell(f.entries())
	}
	if got != entries {
		b.Fatalf("took %q, want %q", got, entries)
	}
	return f
}

func TestWhatIsPointlessCancels(t *testing.T) {
	for want, do := range map[string]func(*bench){
		"": func(b *bench) {
			f := b.create("tmp", "text")
			b.rename(f, "tmp", "f", nil)
			b.remove(f, "f")
		},
		"make b=two, rename f": func(b *bench) {
			first := b.create("a", "one")
			b.rename(first, "a", "f", b.old("f"))
			b.rename(b.create("b", "two"), "b", "f", first)
		},
		"write f=two": func(b *bench) {
			f := b.old("f")
			b.write(f, "one")
			b.write(f, "two")
		},
		"remove f": func(b *bench) {
			f := b.old("f")
			b.write(f, "one")
			b.remove(f, "f")
		},
		"make f=sent, remove f": func(b *bench) {
			f := b.create("f", "sent")
			b.take("make f=sent")
			b.remove(f, "f")
		},
	} {
		b := newBench(t)
		do(b)
		b.want(want)
		b.reopen()
		b.want(want)
	}
}

func TestOnlyALargeWriteIsOvertaken(t *testing.T) {
	b := newBench(t)
	large := b.old("large")
	b.write(large, strings.Repeat("x", LargeWrite))
	b.create("a", "a")
	b.take("write large=xxxxx")
	first := b.take("make a=a")
	b.create("b", "b")
	b.take("")
	b.log.Land(first, []Verdict{{Fate: Made}}, nil)
	b.log.Order(large)
	b.take("")
}

func TestWhatRestsOnARefusedChangeIsParkedWithIt(t *testing.T) {
	b := newBench(t)
	f := b.create("tmp", "text")
	b.log.Land(b.take("make tmp=text"), []Verdict{{Fate: Refused, Err: os.ErrPermission, Pause: time.Hour}}, nil)
	b.rename(f, "tmp", "f", nil)
	b.create("other", "other")
	b.take("make other=other")
	s := b.log.Summarize(10)
	if s.Parked != 2 || s.Changes != 3 || s.Listed[0].File == "" {
		t.Errorf("the summary is %+v", s)
	}
	gone, err := b.log.Discard(s.Listed[0].Number)
	if err != nil || len(gone) != 2 {
		t.Errorf("discarded %q (%v)", tell(gone), err)
	}
	b.want("make other=other")
}

func (b *bench) segment() (path string, size int64) {
	return b.log.disk.file.Path(), b.log.disk.end
}

func TestAPowerCutLeavesAPrefix(t *testing.T) {
	b := newBench(t)
	b.create("0", "0")
	must(t, b.log.Sync())
	_, synced := b.segment()
	b.create("1", "1")
	b.create("2", "2")
	path, end := b.segment()
	whole, err := os.ReadFile(path)
	must(t, err)
	prefixes := []string{"make 0=0", "make 0=0, make 1", "make 0=0, make 1=1", "make 0=0, make 1=1, make 2"}
	for at := synced; at < end; at += 29 { // one block is lost, and those after it are not
		dir := t.TempDir()
		torn := slices.Clone(whole)
		torn[at] ^= 0xff
		must(t, os.MkdirAll(filepath.Join(dir, folderOf(testExport)), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, folderOf(testExport), filepath.Base(path)), torn, 0o600))
		if got := tell(benchIn(t, dir).log.Entries()); !slices.Contains(prefixes, got) {
			t.Errorf("torn at %d, the log has %q", at, got)
		}
	}
}

func TestALargeWriteThatAPowerCutHasTornEndsTheLog(t *testing.T) {
	b := newBench(t)
	b.create("before", "text")
	e := b.write(b.old("large"), strings.Repeat("x", 1<<20))
	b.create("after", "text")
	must(t, os.Truncate(e.Draft.OwnFile().Path(), 4096))
	b.reopen()
	b.want("make before=text")
}

func TestDamageToWhatWasSyncedCostsOnlyThatChange(t *testing.T) {
	b := newBench(t)
	b.write(b.old("a"), "first")
	b.write(b.old("b"), "rotten")
	b.write(b.old("c"), "third")
	path, _ := b.segment()
	must(t, b.log.Close())
	text, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, []byte(strings.Replace(string(text), "rotten", "ROTTEN", 1)), 0o600))
	b.reopen()
	b.want("write a=first, write c=third")
	if _, err := os.Stat(path + damagedSuffix); err != nil {
		t.Errorf("no copy is kept: %v", err)
	}
}

func TestTheLogTakesLittleRoomOnceAllIsSent(t *testing.T) {
	b := newBench(t)
	parked := b.create("parked", "text")
	b.log.Land(b.take("make parked=text"), []Verdict{{Fate: Refused, Err: os.ErrPermission, Pause: time.Hour}}, nil)
	f := b.old("f")
	for i := range 400 {
		b.write(f, fmt.Sprintf("%0100000d", i))
	}
	b.remove(f, "f")
	must(t, b.log.Sync())
	must(t, b.log.Sync())
	var size int64
	for _, name := range b.log.Area.List() {
		info, err := os.Stat(b.log.Area.Path(name))
		must(t, err)
		size += info.Size()
	}
	if size > 1<<20 || !parked.HasChanges() {
		t.Errorf("the log takes %d bytes", size)
	}
	b.reopen()
	b.want("make parked=text, remove f")
}
