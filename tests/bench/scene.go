//go:build linux

package main

import (
	"strings"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A scene is one case, set up on one system.
type scene struct {
	t     rig.T
	rig   *rig.Rig
	work  *workload
	shape rig.Shape
	trace bool

	export     string
	elsewhere  string     // where remote runs
	dir        string     // where the client works
	link       *rig.Link  // or nil
	pull, push func()     // nil unless dir is a copy; push also waits for a mount that sends late
	mount      *rig.Mount // nil unless dir is a mount of an lbfs server
	forgetful  bool       // it keeps no contents, and is not told of changes
	modeless   bool       // it does not keep modes
	bySeconds  bool       // it compares times only to the second

	acted chan struct{} // closed when act has ended
}

// noticeTime is how long lbfs may take to see a change made on the server.
const noticeTime = time.Second

func (s *scene) sh(dir, script string) string {
	if script == "" {
		return ""
	}
	return shell(s.rig, dir, script)
}

func shell(r *rig.Rig, dir, script string) string {
	return r.Must("bash", "-euc", "cd \"$0\"\n"+script, dir)
}

// prepare does all that comes before the measured step.
func (s *scene) prepare(on *system) {
	w := s.work
	s.export = s.rig.Mkdir("export")
	s.elsewhere = s.export
	s.sh(s.export, w.seed)
	on.start(s)
	// sshfs would go on showing the old size for 20 s, and gains nothing by having read.
	if w.warm != "" && (!s.forgetful || w.remote == "") {
		call(s.pull)
		s.sh(s.dir, w.warm)
		call(s.push)
		if w.earlier != "" {
			s.rehearse()
		}
		// The compressor remembers megabytes, and would shrink a file that has
		// just passed to almost nothing. A new connection has no such luck.
		if s.mount != nil && s.link != nil {
			s.mount.Restart()
			s.sh(s.dir, w.warm)
		}
	}
	if s.bySeconds {
		time.Sleep(time.Second)
	}
	s.sh(s.dir, w.local)
}

// rehearse makes the earlier change, and has the client read it over the slow link.
func (s *scene) rehearse() {
	s.link.SetShape(s.shape)
	defer s.link.SetShape(rig.Shape{})
	s.sh(s.export, s.work.earlier)
	time.Sleep(noticeTime)
	call(s.pull)
	s.sh(s.dir, s.work.warm)
}

// perform runs the measured step, and returns what it cost and printed.
func (s *scene) perform() (result, string) {
	w := s.work
	if s.link != nil {
		s.settle()
		s.link.SetShape(s.shape)
		s.link.Reset()
	}
	if s.trace && s.mount != nil {
		before := len(s.mount.Log())
		defer func() { s.t.Logf("%s", s.mount.Log()[before:]) }()
	}
	s.sh(s.elsewhere, w.remote)
	if w.remote != "" && s.mount != nil {
		time.Sleep(noticeTime)
	}
	s.acted = make(chan struct{})
	probed := make(chan time.Duration, 1)
	if w.probe != nil {
		go func() {
			defer close(probed)
			probed <- w.probe(s)
		}()
	}
	out, res := s.act()
	if w.probe != nil {
		res.Seconds = (<-probed).Seconds()
	}
	if s.link != nil {
		c := s.settle()
		res.Up, res.Down, res.RoundTrips = c.Up, c.Down, c.RoundTrips
		s.link.SetShape(rig.Shape{})
	}
	return res, out
}

// act returns what the measured step printed, and its times.
func (s *scene) act() (out string, res result) {
	defer close(s.acted)
	began := time.Now()
	if !s.work.writes {
		call(s.pull)
	}
	out = s.sh(s.dir, s.work.act)
	if s.work.writes && s.push != nil {
		res.Returned = time.Since(began).Seconds()
		s.push()
	}
	res.Seconds = time.Since(began).Seconds()
	return out, res
}

// settle waits until the link is idle, so that what a system sends late is counted too.
func (s *scene) settle() rig.Counts {
	for {
		before := s.link.Counts()
		time.Sleep(200*time.Millisecond + s.shape.RTT)
		if s.link.Counts() == before {
			return before
		}
	}
}

// verify compares what the scene printed and left with the local run.
func (s *scene) verify(out string, want reference) {
	if out += s.sh(s.dir, s.work.check); out != want.out {
		s.t.Errorf("it printed %q, and the local run %q", strings.TrimSpace(out), strings.TrimSpace(want.out))
	}
	ignored := []rig.Ignore{rig.Times}
	if s.modeless {
		ignored = append(ignored, rig.Modes)
	}
	switch {
	case s.work.audit != "":
		if got := s.sh(s.export, s.work.audit); got != want.audit {
			s.t.Errorf("the audit of the server printed %q, and that of the local run %q", got, want.audit)
		}
	case s.work.writes:
		rig.SameTree(s.t, want.tree, s.export, ignored...)
	case s.work.verbs:
		rig.SameTree(s.t, want.tree, s.dir, ignored...)
	}
}

func call(f func()) {
	if f != nil {
		f()
	}
}
