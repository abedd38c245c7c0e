//go:build linux

package tree_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func inBothModes(t *testing.T, test func(t *testing.T, writeBehind bool)) {
	t.Run("default", func(t *testing.T) { test(t, false) })
	t.Run("write-behind", func(t *testing.T) { test(t, true) })
}

// A model makes the same random changes in a tree and in a local folder.
type model struct {
	*client
	rand  *rand.Rand
	local string
}

func (m *model) pick(names []string) string { return names[m.rand.IntN(len(names))] }

func (m *model) writeLocal(name string, flags int, text string, off int64) error {
	f, err := os.OpenFile(path.Join(m.local, name), os.O_WRONLY|flags, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.Seek(off, 0); err != nil {
		return err
	}
	_, err = f.WriteString(text)
	return err
}

// step makes one change. Names are few, so many changes meet earlier ones, and some must fail.
func (m *model) step() {
	var files []string
	folders := []string{"."}
	present := onDisk(m.t, m.local)
	for _, name := range slices.Sorted(maps.Keys(present)) {
		if present[name] == "folder" {
			folders = append(folders, name)
		} else {
			files = append(files, name)
		}
	}
	action := "create"
	file := ""
	existing := ""
	if len(files) > 0 {
		action = m.pick([]string{"create", "create", "mkdir", "write", "append", "truncate", "chmod", "rename", "rename", "remove"})
		file = m.pick(files)
		existing = m.pick(slices.Concat(files, folders[1:]))
	}
	target := path.Join(m.pick(folders), m.pick([]string{"a", "b", "c"}))
	text := fmt.Sprint(m.rand.Uint32())
	off := m.rand.Int64N(20)
	local := func(name string) string { return path.Join(m.local, name) }

	var got, want error
	switch action {
	case "create":
		got = m.create(target, text)
		want = m.writeLocal(target, os.O_CREATE|os.O_EXCL, text, 0)
	case "mkdir":
		got = m.mkdir(target)
		want = os.Mkdir(local(target), 0o700)
	case "write":
		got = m.save(m.open(file, tree.Mode{Write: true}), text, off)
		want = m.writeLocal(file, 0, text, off)
	case "append":
		got = m.save(m.open(file, tree.Mode{Write: true, Append: true}), text, 0)
		want = m.writeLocal(file, os.O_APPEND, text, 0)
	case "truncate":
		got = m.node(file).Truncate(m.ctx, off)
		want = os.Truncate(local(file), off)
	case "chmod":
		got = m.node(file).SetAttr(m.ctx, record.Set{HasMode: true, Mode: p9.FileMode(0o600 | off)})
		want = os.Chmod(local(file), os.FileMode(0o600|off))
	case "rename":
		if strings.HasPrefix(target, existing+"/") || strings.HasPrefix(existing, target+"/") { // a kernel refuses these itself
			return
		}
		got = m.rename(existing, target)
		want = syscall.Rename(local(existing), local(target))
	case "remove":
		got = m.parent(existing).Remove(m.ctx, path.Base(existing), present[existing] == "folder")
		want = os.Remove(local(existing))
	}
	what := fmt.Sprintf("%s (file %s, existing %s, target %s)", action, file, existing, target)
	m.t.Log(what)
	if errno, ok := errors.AsType[syscall.Errno](want); ok {
		want = linux.Errno(errno)
	}
	if !errors.Is(got, want) {
		m.t.Fatalf("%s returns %v, want %v", what, got, want)
	}
	wantListing(m.t, "the view", m.view(), onDisk(m.t, m.local))
}

func TestTheViewIsThatOfALocalFolderBeforeAndAfterChangesLand(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			s := newSite(t)
			m := &model{client: s.client(t.TempDir(), true), rand: rand.New(rand.NewPCG(seed, 0)), local: t.TempDir()}
			for range 4 {
				var before listing
				s.whileDeaf(func() {
					for range 20 {
						m.step()
					}
					before = m.identities()
				})
				m.sync()
				want := onDisk(t, m.local)
				wantListing(t, "the server's folder", onDisk(t, s.dir), want)
				wantListing(t, "the view after the landing", m.view(), want)
				wantListing(t, "what identifies the files after the landing", m.identities(), before)
			}
		})
	}
}

func TestTimesAndInodeNumbersStayThroughACommitAndARestart(t *testing.T) {
	inBothModes(t, func(t *testing.T, writeBehind bool) {
		s := newSite(t)
		cacheDir := t.TempDir()
		c := s.client(cacheDir, writeBehind)
		must(t, c.mkdir("d"))
		h, err := c.node("d").Create(c.ctx, "f", tree.Spec{Mode: 0o600}, tree.Mode{Write: true})
		must(t, err)
		_, err = h.WriteAt(c.ctx, []byte("text"), 0, false)
		must(t, err)
		before := c.identities()

		must(t, h.Flush(c.ctx))
		h.Release()
		c.sync()
		wantListing(t, "after the commit, the view", c.identities(), before)
		c.close()
		wantListing(t, "after the restart, the view", s.client(cacheDir, writeBehind).identities(), before)
	})
}

func TestARefusedChangeChangesNothing(t *testing.T) {
	inBothModes(t, func(t *testing.T, writeBehind bool) {
		s := newSite(t)
		c := s.client(t.TempDir(), writeBehind)
		must(t, errors.Join(c.mkdir("d"), c.mkdir("e"), c.create("d/f", "text")))
		view := c.view()
		identities := c.identities()
		refused := func(what string, got error, want linux.Errno) {
			t.Helper()
			if !errors.Is(got, want) {
				t.Errorf("%s returns %v, want %v", what, got, want)
			}
			wantListing(t, "after "+what+", the view", c.view(), view)
			wantListing(t, "after "+what+", what identifies the files", c.identities(), identities)
		}
		refused("a create of a name that is taken", c.create("d/f", "other"), linux.EEXIST)
		refused("a rename to too long a name", c.rename("d/f", strings.Repeat("n", 256)), linux.ENAMETOOLONG)
		refused("a rename over a full folder", c.rename("e", "d"), linux.ENOTEMPTY)
		refused("a rename of a folder into itself", c.rename("d", "d/d"), linux.EINVAL)
		refused("a removal of a full folder", c.Root.Remove(c.ctx, "d", true), linux.ENOTEMPTY)
		refused("a link to a folder", c.node("e").Link(c.ctx, c.node("d"), "link"), linux.EPERM)
		_, err := c.node("d").Make(c.ctx, "device", tree.Spec{Mode: p9.ModeCharacterDevice | 0o600})
		refused("a new device", err, linux.EPERM)
		c.sync()
		wantListing(t, "the server's folder", onDisk(t, s.dir), view)
	})
}

func TestLocksUnderADelegationAreLocalUntilAnotherClientComes(t *testing.T) {
	s := newSite(t)
	c := s.client(t.TempDir(), true)
	must(t, c.create("f", "text"))
	c.sync()
	h := c.open("f", tree.Mode{Read: true, Write: true})
	defer h.Release()
	lock := func(h *tree.Handle, owner uint64, kind p9.LockType, start, length int64, wantBlocked bool) {
		t.Helper()
		l := tree.Lock{Owner: owner, Kind: record.LockRange, LockSpec: record.LockSpec{Type: kind, Start: start, Len: length}}
		blocker, err := h.Lock(c.ctx, l)
		if err != nil || (blocker != nil) != wantBlocked {
			t.Fatalf("%+v returns %+v, %v; want it blocked: %v", l, blocker, err, wantBlocked)
		}
	}
	const granted, blocked = false, true
	s.whileDeaf(func() {
		lock(h, 1, p9.WriteLock, 0, 30, granted)
		lock(h, 2, p9.ReadLock, 10, 10, blocked)
		lock(h, 1, p9.Unlock, 10, 10, granted)
		lock(h, 2, p9.ReadLock, 10, 10, granted)
		lock(h, 3, p9.ReadLock, 10, 10, granted)
		lock(h, 3, p9.WriteLock, 10, 10, blocked)

		closing := c.open("f", tree.Mode{Read: true, Write: true})
		lock(closing, 4, p9.WriteLock, 30, 0, granted)
		lock(h, 1, p9.WriteLock, 1000, 1, blocked)
		closing.Release()
		lock(h, 1, p9.WriteLock, 1000, 1, granted)
	})

	other := s.client(t.TempDir(), false)
	theirs := other.open("f", tree.Mode{Read: true, Write: true})
	defer theirs.Release()
	lock(theirs, 1, p9.ReadLock, 29, 1, blocked)
	lock(theirs, 1, p9.WriteLock, 10, 10, blocked)
	lock(theirs, 1, p9.ReadLock, 10, 10, granted)
	lock(theirs, 1, p9.WriteLock, 30, 10, granted)
	lock(h, 1, p9.WriteLock, 30, 10, blocked)

	_, err := h.WriteAt(c.ctx, []byte("n"), 0, false)
	must(t, err)
	lock(h, 1, p9.Unlock, 0, 10, granted)
	lock(theirs, 1, p9.ReadLock, 0, 10, granted)
	if got := other.read("f"); got != "next" {
		t.Errorf("under the lock the other client reads %q", got)
	}
}
