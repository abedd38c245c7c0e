//go:build linux

package main

import (
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A group is cases that share a place on the page.
type group struct {
	name   string
	cases  []*workload
	layout []table
	shape  rig.Shape // of the cases that have none of their own; the zero Shape is no link at all
	chart  string    // its heading in the chart, if it is in it
}

var groups = []*group{everyday, changes, rereads, deflatedFiles, unmoved, bursts, paper, speed}

// A workload is one case: bash scripts, in the order in which they run. $IN is
// the folder of inputs. Only act is timed, and bytes count from remote on.
type workload struct {
	name   string
	about  string // for the table
	inputs []*input
	needs  []string // programs

	seed    string // fills the export
	warm    string // on the client
	earlier string // on the server, after which warm runs again
	local   string // on the client, for a system that copies
	remote  string // on the server
	act     string // on the client; what it prints is checked
	check   string // on the client; what it prints is checked
	audit   string // on the server; what it prints is checked, in place of the tree

	writes    bool // act changes the tree, which is then checked on the server
	byAnother bool // remote runs in a second mount, if the system is one of lbfs
	verbs     bool // lbfs copies with get and put, and does not mount
	long      bool // it makes many small requests, so a patient system takes long

	shape rig.Shape
	only  []*system                  // if not all that are compared on a slow link
	probe func(*scene) time.Duration // if not nil, runs beside act and gives the time to report
	show  func(result) string        // if not nil, how a result reads in the speed table
}

// readAll is the usual warm step: the client has seen every file.
const readAll = `find . -type f -exec cat {} + >/dev/null`

func (w *workload) systems() []*system {
	if w.only != nil {
		return w.only
	}
	return compared
}

// A job is one case on one system.
type job struct {
	group  *group
	work   *workload
	system *system
}

func (j job) String() string { return j.work.name + " on " + j.system.name }

// timed is false where a job would take minutes, at tens of round trips for
// each file. It is only counted, on a short link.
func (j job) timed() bool { return j.system != plain || !j.work.long }

func (j job) shape() rig.Shape {
	if !j.timed() {
		return rig.Shape{RTT: time.Millisecond}
	} else if j.work.shape != (rig.Shape{}) {
		return j.work.shape
	}
	return j.group.shape
}
