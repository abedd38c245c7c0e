//go:build linux

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A lab holds what jobs share: the inputs, and the outcomes of the local runs.
type lab struct {
	dir   string // has the folder of inputs, and the local runs' trees
	env   []string
	trace bool

	made shared[*input, struct{}]
	refs shared[*workload, reference]
}

// shared holds values that are made by the first job that needs them. If that
// job ends its test instead, the next one tries.
type shared[K comparable, V any] struct{ entries sync.Map }

type entry[V any] struct {
	mu    sync.Mutex
	value *V // guarded by mu
}

func (s *shared[K, V]) get(key K, create func() V) V {
	found, _ := s.entries.LoadOrStore(key, new(entry[V]))
	e := found.(*entry[V])
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.value == nil {
		e.value = new(create())
	}
	return *e.value
}

// A reference is what a case prints and leaves on the local disk.
type reference struct{ out, audit, tree string }

func newLab(t rig.T) *lab {
	out, err := exec.Command("go", "env", "GOROOT", "GOCACHE").Output()
	must(t, err)
	goroot, gocache, _ := strings.Cut(strings.TrimSpace(string(out)), "\n")
	l := &lab{dir: rig.New(t).Dir}
	l.env = []string{"IN=" + filepath.Join(l.dir, "in"), "GOROOT=" + goroot, "GOCACHE=" + gocache, "LC_ALL=C"}
	return l
}

// runLocally makes a case's inputs, and runs it on the local disk.
func (l *lab) runLocally(t rig.T, r *rig.Rig, w *workload) reference {
	for _, in := range w.inputs {
		l.made.get(in, func() struct{} {
			dir := filepath.Join(l.dir, "in", in.name)
			must(t, os.RemoveAll(dir))
			must(t, os.MkdirAll(dir, 0o755))
			in.make(maker{t, r, dir})
			return struct{}{}
		})
	}
	tree, err := os.MkdirTemp(l.dir, "local-")
	must(t, err)
	shell(r, tree, strings.Join([]string{w.seed, w.warm, w.earlier, w.local, w.remote}, "\ncd \"$0\"\n"))
	ref := reference{out: shell(r, tree, w.act) + shell(r, tree, w.check), tree: tree}
	ref.audit = shell(r, tree, w.audit)
	if !w.writes && !w.verbs {
		must(t, os.RemoveAll(tree))
	}
	return ref
}

// measure runs a job on a link of that shape, and fails t if its outcome is
// wrong. It calls ready before the measured step, and done after it.
func (l *lab) measure(t rig.T, j job, shape rig.Shape, ready, done func()) result {
	rig.Need(t, "bash")
	rig.Need(t, j.work.needs...)
	s := &scene{t: t, rig: rig.New(t).With(l.env...), work: j.work, shape: shape, trace: l.trace}
	want := l.refs.get(j.work, func() reference { return l.runLocally(t, s.rig, j.work) })
	s.prepare(j.system)
	call(ready)
	res, out := s.perform()
	call(done)
	s.verify(out, want)
	return res
}

func must(t rig.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}
