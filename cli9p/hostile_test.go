//go:build linux

package cli9p_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A yard is a folder to fill, beside things that must stay as they are.
type yard struct{ top, dest, outside string }

func newYard(t *testing.T) yard {
	top := t.TempDir()
	y := yard{top, top + "/dest", top + "/outside"}
	check(t, os.Mkdir(y.outside, 0o700))
	check(t, os.WriteFile(y.outside+"/victim", []byte("mine"), 0o600))
	before := y.surroundings()
	t.Cleanup(func() {
		if after := y.surroundings(); after != before {
			t.Errorf("outside the destination there was\n%sand is now\n%s", before, after)
		}
	})
	return y
}

func (y yard) surroundings() (all string) {
	_ = filepath.Walk(y.top, func(name string, info fs.FileInfo, _ error) error {
		if name == y.dest {
			return filepath.SkipDir
		} else if name != y.top {
			all += fs.FormatFileInfo(info) + "\n"
		}
		return nil
	})
	return all
}

// get returns all that went wrong.
func (y yard) get(t *testing.T, m *mock) (failures error) {
	_, err := connect(t, m).Get(t.Context(), "/", y.dest, cli9p.CopyOptions{
		Recursive: true, OnError: func(err error) { failures = errors.Join(failures, err) },
	})
	return errors.Join(failures, err)
}

// listing has these entries at the root, and a file "victim" in any folder below.
func listing(entries ...record.Entry) *mock {
	return &mock{list: func(r *record.List) {
		if r.Reply.Entries = entries; r.Dir.Path != "" {
			r.Reply.Entries = []record.Entry{mockFile("victim")}
		}
	}}
}

func TestGetRefusesNamesThatAreNotOneElement(t *testing.T) {
	y := newYard(t)
	for _, name := range []string{"", ".", "..", "../outside/victim", y.outside + "/victim", "a/b", "a\x00b"} {
		for _, entry := range []record.Entry{mockFile(name), mockFolder(name), mockLink(name, "x")} {
			if err := y.get(t, listing(entry)); !errors.Is(err, linux.EPROTO) {
				t.Errorf("%q as %v: %v", name, entry.Attr.Mode, err)
			}
		}
	}
}

func TestGetNeverWritesThroughALinkThatTheServerMade(t *testing.T) {
	y := newYard(t)
	partial := files.PartialName("new")
	links := []record.Entry{
		mockLink("dir", "../outside"), mockLink("abs", y.outside), mockLink("file", "../outside/victim"), mockLink(partial, "../outside/victim"),
	}
	others := []record.Entry{mockFolder("dir"), mockFolder("abs"), mockFile("file"), mockFile("new")}
	check(t, y.get(t, listing(append(links, others...)...))) // each name twice
	if err := y.get(t, listing(others...)); !errors.Is(err, fs.ErrExist) {
		t.Errorf("a folder in place of a link: %v", err)
	}
	check(t, os.Remove(y.dest+"/new"))
	check(t, y.get(t, listing(mockFile("new"))))
	for _, name := range []string{"file", "new"} {
		if got := must(os.ReadFile(y.dest + "/" + name)); string(got) != planted {
			t.Errorf("%s holds %q", name, got)
		}
	}
}

func TestGetStaysInsideWhenAFolderBecomesALinkMeanwhile(t *testing.T) {
	y := newYard(t)
	m := listing(mockFolder("dir"))
	m.onRead = func(*record.Read) {
		if err := errors.Join(os.Rename(y.dest+"/dir", y.dest+"/moved"), os.Symlink(y.outside, y.dest+"/dir")); err != nil {
			t.Error(err)
		}
	}
	if err := y.get(t, m); err == nil { // the folder was open by then
		must(os.Stat(y.dest + "/moved/victim"))
	}
	must(os.Stat(y.dest + "/moved"))
}

func TestGetMakesNoSetuidFileAndNoDevice(t *testing.T) {
	y := newYard(t)
	setuid := mockFile("setuid")
	setuid.Attr.Mode |= p9.Setuid | p9.Setgid | 0o111
	if err := y.get(t, listing(setuid, record.Entry{Name: "device", Attr: record.Attr{Mode: p9.ModeCharacterDevice | 0o666}})); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("got %v", err)
	}
	if entries := must(os.ReadDir(y.dest)); len(entries) != 1 || must(entries[0].Info()).Mode() != 0o777 {
		t.Errorf("got %v", entries)
	}
}

func TestGetEndsWhenTheServerDoesNot(t *testing.T) {
	pages := &mock{list: func(r *record.List) { r.Reply.Next = 1 + r.Cookie%2 }}
	if err := newYard(t).get(t, pages); !errors.Is(err, linux.EPROTO) {
		t.Errorf("a listing without end: %v", err)
	}
	depths := &mock{list: func(r *record.List) { r.Reply.Entries = []record.Entry{mockFolder(strings.Repeat("d", 200))} }}
	if err := newYard(t).get(t, depths); !errors.Is(err, linux.ENAMETOOLONG) {
		t.Errorf("a tree without end: %v", err)
	}
}

func TestGetKeepsTheOldFileWhenNoGoodVersionComes(t *testing.T) {
	for want, spoil := range map[error]func(*record.Read){
		cli9p.ErrChanged: func(r *record.Read) { r.Reply.Changed = true },
		linux.EBADMSG:    func(r *record.Read) { r.Reply.Data[0]++ },
	} {
		y, m := newYard(t), listing(mockFile("f"))
		check(t, os.Mkdir(y.dest, 0o700))
		check(t, os.WriteFile(y.dest+"/f", []byte("old"), 0o600))
		m.onRead = spoil
		if err := y.get(t, m); !errors.Is(err, want) {
			t.Errorf("got %v; want %v", err, want)
		}
		if got := must(os.ReadFile(y.dest + "/f")); string(got) != "old" || len(must(os.ReadDir(y.dest))) != 1 {
			t.Errorf("f holds %q, among %v", got, must(os.ReadDir(y.dest)))
		}
	}
}
