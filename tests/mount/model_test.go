//go:build linux

package mount

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A world is a folder and some descriptors in it. The same steps are taken in two.
type world struct {
	root  string
	files [4]*os.File
}

// A step says what it did and saw, in words that do not depend on the world.
type step func(w *world) string

func outcome(err error, seen ...any) string {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno.Error()
	} else if err != nil && !errors.Is(err, io.EOF) {
		return "failed"
	}
	return fmt.Sprint(seen...)
}

func describe(info os.FileInfo, err error) string {
	if err != nil {
		return outcome(err)
	} else if info.IsDir() {
		return info.Mode().String()
	}
	return fmt.Sprint(info.Mode(), info.Size(), info.Sys().(*syscall.Stat_t).Nlink)
}

func digest(b []byte) string { return fmt.Sprintf("%d:%.6x", len(b), sha256.Sum256(b)) }

func randomStep(r *rand.Rand) (string, step) {
	name := func() string {
		return []string{"a", "b", "c", "d", "d/a", "d/b", "e", "e/a", "d/e", "d/e/a"}[r.IntN(10)]
	}
	size := func() int { return r.IntN([]int{10, 5000, 70_000, 400_000}[r.IntN(4)]) }
	p, q, slot, off := name(), name(), r.IntN(4), int64(size())
	data := rig.Random(r.Uint64N(4), 500_000)[r.IntN(1000):][:size()] // few seeds, so that chunks are reused
	if r.IntN(8) == 0 {
		clear(data[:len(data)/2])
	}
	flags := []int{os.O_RDONLY, os.O_RDWR, os.O_RDWR | os.O_CREATE, os.O_RDWR | os.O_CREATE | os.O_TRUNC,
		os.O_RDWR | os.O_CREATE | os.O_APPEND, os.O_WRONLY | os.O_CREATE | os.O_EXCL}[r.IntN(6)]
	mode, when := os.FileMode(0o700|r.IntN(0o100)), time.Unix(r.Int64N(2e9), r.Int64N(1e9))
	at := func(w *world, name string) string { return filepath.Join(w.root, name) }
	steps := []struct {
		name   string
		weight int
		do     step
	}{
		{"open", 8, func(w *world) string {
			closing := w.files[slot].Close()
			var err error
			w.files[slot], err = os.OpenFile(at(w, p), flags, mode)
			return outcome(closing) + outcome(err)
		}},
		{"close", 3, func(w *world) string { return outcome(w.files[slot].Close()) }},
		{"write", 6, func(w *world) string { n, err := w.files[slot].Write(data); return outcome(err, n) }},
		{"pwrite", 6, func(w *world) string { n, err := w.files[slot].WriteAt(data, off); return outcome(err, n) }},
		{"pread", 6, func(w *world) string {
			if w.files[slot] != nil { // so that the cache is read, and not only the kernel's pages
				_ = unix.Fadvise(int(w.files[slot].Fd()), 0, 0, unix.FADV_DONTNEED)
			}
			buf := make([]byte, len(data))
			n, err := w.files[slot].ReadAt(buf, off/2)
			return outcome(err, digest(buf[:n]))
		}},
		{"ftruncate", 3, func(w *world) string { return outcome(w.files[slot].Truncate(off)) }},
		{"fsync", 2, func(w *world) string { return outcome(w.files[slot].Sync()) }},
		{"fstat", 3, func(w *world) string { return describe(w.files[slot].Stat()) }},
		{"writefile", 4, func(w *world) string { return outcome(os.WriteFile(at(w, p), data, mode)) }},
		{"readfile", 6, func(w *world) string { b, err := os.ReadFile(at(w, p)); return outcome(err, digest(b)) }},
		{"truncate", 2, func(w *world) string { return outcome(os.Truncate(at(w, p), off)) }},
		{"stat", 4, func(w *world) string { return describe(os.Lstat(at(w, p))) }},
		{"rename", 4, func(w *world) string { return outcome(unix.Rename(at(w, p), at(w, q))) }},
		{"exchange", 1, func(w *world) string {
			return outcome(unix.Renameat2(unix.AT_FDCWD, at(w, p), unix.AT_FDCWD, at(w, q), unix.RENAME_EXCHANGE))
		}},
		{"link", 2, func(w *world) string { return outcome(os.Link(at(w, p), at(w, q))) }},
		{"symlink", 1, func(w *world) string { return outcome(os.Symlink(q, at(w, p))) }},
		{"unlink", 4, func(w *world) string { return outcome(unix.Unlink(at(w, p))) }},
		{"mkdir", 2, func(w *world) string { return outcome(os.Mkdir(at(w, p), mode)) }},
		{"rmdir", 2, func(w *world) string { return outcome(unix.Rmdir(at(w, p))) }},
		{"chmod", 2, func(w *world) string { return outcome(os.Chmod(at(w, p), mode)) }},
		{"utimes", 2, func(w *world) string {
			err := os.Chtimes(at(w, p), when, when)
			info, _ := os.Stat(at(w, p))
			return outcome(err, info != nil && info.ModTime().Equal(when))
		}},
		{"list", 2, func(w *world) string { list, err := os.ReadDir(at(w, filepath.Dir(p))); return outcome(err, list) }},
	}
	for {
		if s := steps[r.IntN(len(steps))]; r.IntN(8) < s.weight {
			return fmt.Sprintf("%s p=%s q=%s slot=%d off=%d len=%d flags=%#o", s.name, p, q, slot, off, len(data), flags), s.do
		}
	}
}

func TestRandomOperationsMatchALocalFolder(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for stream, flags := range [][]string{nil, {"--cache-size", "1M"}} {
			t.Run(fmt.Sprint(flags), func(t *testing.T) {
				s := newSite(t)
				c, r := s.mount(flags...), seeded(uint64(stream))
				local, mounted := &world{root: s.Mkdir("local")}, &world{root: c.Dir}
				closeAll := func() {
					for _, f := range append(local.files[:], mounted.files[:]...) {
						f.Close()
					}
				}
				defer closeAll()
				var history []string
				steps := 2500
				if testing.Short() {
					steps = 500
				}
				for i := range steps {
					what, do := randomStep(r)
					want, got := do(local), do(mounted)
					if history = append(history, what+": "+want+"\n"); got != want {
						t.Fatalf("step %d gave %q after\n%s", i, got, history[max(0, i-number("LBFS_HISTORY", 30)):])
					}
					if i%500 == 499 {
						closeAll()
						c.settle()
						rig.SameTree(t, local.root, s.server.Dir, rig.Times)
						c.Restart()
						rig.SameTree(t, s.server.Dir, c.Dir, ownTimes(t)...)
					}
				}
				s.wantConflicts()
			})
		}
	})
}
