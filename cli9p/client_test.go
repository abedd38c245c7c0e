//go:build linux

package cli9p_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/cli9p/internal/files"
)

func random(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func second[T any](_ T, err error) error { return err }

func TestErrorsMatchTheStandardOnes(t *testing.T) {
	c, _ := realServer(t)
	ctx := t.Context()
	check(t, c.MkdirAll(ctx, "a/b", 0o755))
	ended, cancel := context.WithCancel(ctx)
	cancel()
	for i, k := range []struct{ got, want error }{
		{second(c.Stat(ctx, "absent")), fs.ErrNotExist},
		{second(c.ReadDir(ctx, "absent")), linux.ENOENT},
		{second(c.Get(ctx, "absent", t.TempDir(), cli9p.CopyOptions{})), fs.ErrNotExist},
		{second(c.Put(ctx, t.TempDir()+"/absent", "x", cli9p.CopyOptions{})), fs.ErrNotExist},
		{second(c.ReadFile(ctx, "a")), linux.EISDIR},
		{second(c.ReadFile(ended, "a")), context.Canceled},
		{c.WriteFile(ctx, "absent/f", nil, 0o644), fs.ErrNotExist},
		{c.Create(ctx, "a", 0o644), fs.ErrExist},
		{c.Create(ctx, "setuid", fs.ModeSetuid|0o755), fs.ErrPermission},
		{c.Remove(ctx, "a"), linux.ENOTEMPTY},
		{c.RemoveAll(ctx, "a/.."), linux.EBUSY},
		{c.Rename(ctx, "a", "a/b/c"), linux.EINVAL},
	} {
		if _, named := errors.AsType[*fs.PathError](k.got); !named || !errors.Is(k.got, k.want) {
			t.Errorf("case %d: got %v; want %v", i, k.got, k.want)
		}
	}
}

func TestLinksAreFollowedWithinTheExport(t *testing.T) {
	c, dir := realServer(t)
	check(t, os.MkdirAll(dir+"/a/b", 0o755))
	check(t, os.WriteFile(dir+"/a/f", []byte("found"), 0o644))
	for name, target := range map[string]string{
		"deep": "a/b", "a/b/up": "../f", "via": "deep/../f", "a/top": "..", "chain": "via",
		"loop": "loop", "abs": dir + "/a/f", "a/out": "../../a/f", "dangling": "a/new", "onfile": "a/f/..",
	} {
		check(t, os.Symlink(target, dir+"/"+name))
	}
	for name, want := range map[string]error{
		"deep/up": nil, "via": nil, "chain": nil, "a/top/a/top/chain": nil, "/../a/f": nil,
		"loop": linux.ELOOP, "abs": linux.EXDEV, "a/out": linux.EXDEV, "dangling": fs.ErrNotExist, "onfile": linux.ENOTDIR,
	} {
		if got, err := c.ReadFile(t.Context(), name); !errors.Is(err, want) || want == nil && string(got) != "found" {
			t.Errorf("%s: %q, %v; want %v", name, got, err, want)
		}
	}
	check(t, c.WriteFile(t.Context(), "dangling", []byte("made"), 0o644))
	check(t, c.Rename(t.Context(), "a/top/a/new", "deep/moved"))
	check(t, c.RemoveAll(t.Context(), "deep"))
	if got := must(os.ReadFile(dir + "/a/b/moved")); string(got) != "made" {
		t.Errorf("got %q", got)
	}
}

func TestWriteChangesNothingIfItsInputFails(t *testing.T) {
	c, dir := realServer(t)
	data := random(1, 5<<20)
	check(t, c.WriteFile(t.Context(), "f", data, 0o644))
	for _, n := range []int64{10, 4<<20 + 10} {
		r := io.MultiReader(io.LimitReader(rand.NewChaCha8([32]byte{}), n), iotest.ErrReader(io.ErrClosedPipe))
		if _, err := c.Write(t.Context(), "f", r, 0o644); !errors.Is(err, io.ErrClosedPipe) || !bytes.Equal(must(os.ReadFile(dir+"/f")), data) {
			t.Errorf("after %d bytes: %v", n, err)
		}
	}
}

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) { f(p); return len(p), nil }

func TestReadKeepsToOneVersionWhileAnotherIsCommitted(t *testing.T) {
	c, _ := realServer(t)
	first := random(2, 12<<20)
	check(t, c.WriteFile(t.Context(), "f", first, 0o644))
	var got []byte
	check(t, c.Read(t.Context(), "f", writerFunc(func(p []byte) {
		if got == nil {
			check(t, c.WriteFile(t.Context(), "f", random(3, len(first)), 0o644))
		}
		got = append(got, p...)
	})))
	if !bytes.Equal(got, first) {
		t.Error("the bytes are not those of the first version")
	}
}

func TestPutCommitsNoMixOfAFileThatIsBeingWritten(t *testing.T) {
	c, dir := realServer(t)
	name := t.TempDir() + "/f"
	const size = 9 << 20
	check(t, os.WriteFile(name, random(4, size), 0o644))
	f := must(os.OpenFile(name, os.O_WRONLY, 0))
	defer f.Close()
	// Each state of the file has a count at its start that is its end's, or one more.
	stamp := func(n int) {
		must(f.WriteAt(fmt.Appendf(nil, "%09d", n), 0))
		must(f.WriteAt(fmt.Appendf(nil, "%09d", n), size-9))
	}
	stamp(0)
	writing, stop := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() {
		for n := 1; writing.Err() == nil; n++ {
			stamp(n)
		}
	})
	_, err := c.Put(t.Context(), name, "f", cli9p.CopyOptions{})
	stop()
	wg.Wait()
	got, absent := os.ReadFile(dir + "/f")
	if errors.Is(err, cli9p.ErrChanged) && absent != nil {
		return
	}
	check(t, err)
	var head, tail int
	must(fmt.Sscanf(string(got[:9])+" "+string(got[size-9:]), "%d %d", &head, &tail))
	if head != tail && head != tail+1 {
		t.Errorf("the file starts as version %d and ends as %d", head, tail)
	}
}

func TestGetsOfOneNameAtOnceDoNotMix(t *testing.T) {
	c, dir := realServer(t)
	versions, out := [][]byte{random(5, 3<<20), random(6, 3<<20), random(7, 2<<20)}, t.TempDir()
	var wg sync.WaitGroup
	for i, data := range versions {
		check(t, os.WriteFile(fmt.Sprint(dir, "/", i), data, 0o644))
	}
	for i := range versions {
		wg.Go(func() {
			if _, err := c.Get(t.Context(), fmt.Sprint(i), out+"/f", cli9p.CopyOptions{}); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	got := must(os.ReadFile(out + "/f"))
	if !bytes.Equal(got, versions[0]) && !bytes.Equal(got, versions[1]) && !bytes.Equal(got, versions[2]) || len(must(os.ReadDir(out))) != 1 {
		t.Errorf("%d bytes of no version, or leftovers: %v", len(got), must(os.ReadDir(out)))
	}
}

func TestGetOverwritesWhatALeftoverHasWhereTheFileHasHoles(t *testing.T) {
	c, dir := realServer(t)
	out := t.TempDir()
	check(t, os.WriteFile(dir+"/f", []byte("start"), 0o644))
	check(t, os.Truncate(dir+"/f", 40<<20))
	check(t, os.WriteFile(out+"/"+files.PartialName("f"), bytes.Repeat([]byte("junk"), 11<<20), 0o600))
	must(c.Get(t.Context(), "f", out, cli9p.CopyOptions{}))
	if !bytes.Equal(must(os.ReadFile(out+"/f")), must(os.ReadFile(dir+"/f"))) || len(must(os.ReadDir(out))) != 1 {
		t.Errorf("the copy differs, or is not alone: %v", must(os.ReadDir(out)))
	}
}

func TestLargeAndWideTreesAreCopiedAndRemovedWhole(t *testing.T) {
	c, dir := realServer(t)
	const n = 1100 // more than a page of a listing, and more folders than are open at once
	for i := range n {
		check(t, os.MkdirAll(fmt.Sprintf("%s/tree/%d", dir, i), 0o755))
		check(t, os.Symlink("target", fmt.Sprintf("%s/tree/%d/link", dir, i)))
	}
	out, o := t.TempDir(), cli9p.CopyOptions{Recursive: true}
	if got := must(c.Get(t.Context(), "tree", out, o)); got.Files != n {
		t.Errorf("get: %+v", got)
	}
	if got := must(c.Put(t.Context(), out, "tree", o)); got.Files != 0 || got.Unchanged != n {
		t.Errorf("put: %+v", got)
	}
	check(t, c.RemoveAll(t.Context(), "tree"))
	if left := must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("left: %v", left)
	}
}
