//go:build linux

package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A writer changes a folder of its own through one mount, and a local model of it in the same way.
// Each change is one that fails, or leaves another tree, if it is lost or made twice.
type writer struct {
	name   string
	mount  *rig.Mount
	other  *rig.Mount // through which it checks that what it has written is seen
	model  string
	logs   [2]*os.File // in the mount and in the model; open from first to last
	bursts int
}

// A workload is a writer in each mode.
type workload struct {
	*site
	writers [2]*writer
	warm    syscall.Stat_t // of the file called warm, which nobody writes
}

const warmSize = 2 << 20

func newWorkload(s *site) *workload {
	w := &workload{site: s}
	rig.WriteFile(s.t, s.servers[0].path("export/warm"), rig.Random(1, warmSize))
	rig.WriteFile(s.t, s.servers[0].path("export/shared"), "")
	mounts := [2]*rig.Mount{s.Mount(s.addrs, "--timeout", "2m"), s.Mount(s.addrs, "--timeout", "2m", "--write-behind")}
	for i, name := range []string{"default", "behind"} {
		x := &writer{name: name, mount: mounts[i], other: mounts[1-i], model: s.Mkdir("model")}
		must(s.t, os.Mkdir(x.dir(), 0o755))
		for j, dir := range []string{x.dir(), x.model} {
			rig.WriteFile(s.t, dir+"/moved-0", name)
			rig.WriteFile(s.t, dir+"/patched", rig.Random(2, 400<<10))
			log, err := os.OpenFile(dir+"/log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
			must(s.t, err)
			s.t.Cleanup(func() { log.Close() })
			x.logs[j] = log
		}
		w.writers[i] = x
	}
	rig.ReadFile(s.t, mounts[0].Dir+"/warm")
	must(s.t, syscall.Stat(mounts[0].Dir+"/warm", &w.warm))
	if strings.Contains(s.servers[0].Log(), "granting no lease") {
		s.t.Fatal("without leases, nothing could be stale and nothing is written behind")
	}
	return w
}

func (x *writer) dir() string { return filepath.Join(x.mount.Dir, x.name) }

// change makes the nth set of changes to a folder.
func change(dir string, log *os.File, n int) error {
	at := func(name string, n int) string { return fmt.Sprintf("%s/%s-%d", dir, name, n) }
	_, err := fmt.Fprintln(log, "line", n)
	err = errors.Join(err,
		log.Sync(),
		os.Mkdir(at("folder", n), 0o755),
		writeFile(at("folder", n)+"/new", os.O_CREATE|os.O_EXCL, 0, rig.Random(uint64(n), 3000)),
		os.Link(at("folder", n)+"/new", at("folder", n)+"/link"),
		os.Symlink("new", at("folder", n)+"/symlink"),
		os.Rename(at("moved", n), at("moved", n+1)),
		writeFile(dir+"/patched", 0, int64(n%7)*10_000, rig.Random(uint64(n), 300<<10)),
		writeFile(dir+"/draft", os.O_CREATE|os.O_EXCL, 0, fmt.Append(nil, "version ", n)),
		os.Rename(dir+"/draft", dir+"/saved"))
	if old := at("folder", n-2); n >= 2 {
		err = errors.Join(err, os.Remove(old+"/new"), os.Remove(old+"/link"), os.Remove(old+"/symlink"), os.Remove(old))
	}
	return err
}

func writeFile(path string, flags int, off int64, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|flags, 0o644)
	if err != nil {
		return err
	}
	if flags&os.O_APPEND != 0 {
		_, err = f.Write(data)
	} else {
		_, err = f.WriteAt(data, off)
	}
	return errors.Join(err, f.Close())
}

// burst makes one set of changes, and looks at once through the other mount.
func (x *writer) burst() error {
	n := x.bursts
	x.bursts++
	if err := errors.Join(change(x.model, x.logs[1], n), change(x.dir(), x.logs[0], n)); err != nil {
		return fmt.Errorf("%s, burst %d: %w", x.name, n, err)
	}
	seen, err := os.ReadFile(filepath.Join(x.other.Dir, x.name, "saved"))
	if want := fmt.Sprint("version ", n); err != nil || string(seen) != want {
		return fmt.Errorf("%s has saved %q, and the other mount shows %q (%w)", x.name, want, seen, err)
	}
	return writeFile(x.mount.Dir+"/shared", os.O_APPEND, 0, fmt.Appendln(nil, x.name, n))
}

// during has both writers work without a pause from before disturb is called until after it has returned.
func (w *workload) during(disturb func()) {
	var writing sync.WaitGroup
	done := make(chan struct{})
	for _, x := range w.writers {
		writing.Go(func() {
			for {
				if err := x.burst(); err != nil {
					w.t.Error(err)
					return
				}
				select {
				case <-done:
					return
				default:
				}
			}
		})
	}
	defer writing.Wait()
	defer close(done)
	disturb()
}

// check compares what a mount, or a machine, shows of the export with the models.
func (w *workload) check(export string) {
	w.t.Helper()
	shared := string(rig.ReadFile(w.t, export+"/shared"))
	for _, x := range w.writers {
		rig.SameTree(w.t, x.model, filepath.Join(export, x.name), rig.Times)
		n := 0
		for line := range strings.Lines(shared) {
			if !strings.HasPrefix(line, x.name) {
				continue
			}
			if line != fmt.Sprintln(x.name, n) {
				w.t.Fatalf("%s/shared has %q in place of line %d", export, line, n)
			}
			n++
		}
		if n != x.bursts {
			w.t.Errorf("%s/shared has %d of the %d lines of %s", export, n, x.bursts, x.name)
		}
	}
}

// checkMounts also sees that nothing is left unsent or has become a conflict, and that the cache is still warm.
func (w *workload) checkMounts() {
	w.t.Helper()
	for _, x := range w.writers {
		w.Run("sync", x.mount.Dir)
	}
	for _, x := range w.writers {
		w.check(x.mount.Dir)
	}
	if conflicts := w.Run("-a", w.addrs, "conflicts"); strings.Contains(conflicts, "/") {
		w.t.Errorf("there are conflicts:\n%s", conflicts)
	}
	mount := w.writers[0].mount
	before := w.status(mount).Down.Wire
	same := bytes.Equal(rig.ReadFile(w.t, mount.Dir+"/warm"), rig.Random(1, warmSize))
	fetched := w.status(mount).Down.Wire - before
	var now syscall.Stat_t
	must(w.t, syscall.Stat(mount.Dir+"/warm", &now))
	if !same || fetched > 2000 || now.Ino != w.warm.Ino {
		w.t.Errorf("the warm file: same bytes %v, %d fetched, inode %d after %d", same, fetched, now.Ino, w.warm.Ino)
	}
}
