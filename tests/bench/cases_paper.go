//go:build linux

package main

import "github.com/lbfs9p/lbfs/tests/internal/rig"

var paper = &group{
	name: "paper", shape: rig.Paper, layout: []table{upstreamTable, bytesTable, timeTable}, chart: "The paper's workloads",
	cases: []*workload{{
		name: "document", about: "a word is replaced throughout a 1.4 MB document with pictures, and a paragraph added", inputs: []*input{document},
		seed: `cp $IN/document/old report`, warm: readAll, act: saveDocument + `$IN/document/new`, writes: true,
	}, {
		name: "zipped", about: "the same, in a format that deflates its text", inputs: []*input{document},
		seed: `cp $IN/document/old.zip report`, warm: readAll, act: saveDocument + `$IN/document/new.zip`, writes: true,
	}, {
		name: "rebuild", about: "`make clean`, a change to a header, and `make` of 24 C files", inputs: []*input{project}, needs: []string{"gcc", "make"},
		seed: `cp -a $IN/project/built/. .`, warm: readAll, act: `make -s clean; cp $IN/project/config.h .; make -s; ./prog`, writes: true, long: true,
	}, {
		name: "release", about: "`patch` turns one version of a 1 MB source tree into another", inputs: []*input{release}, needs: []string{"patch"},
		seed: `cp -r $IN/release/old/. .`, warm: readAll, act: `patch -sEp1 <$IN/release/next.diff`, writes: true, long: true,
	}},
}

// saveDocument saves the file whose name follows, as word processors do: the
// old version is moved aside before the new one takes its name.
const saveDocument = `save() { cat $1 >new.tmp; mv report old.tmp; mv new.tmp report; rm old.tmp; }; save `

// paperSavings is by how many times the paper's LBFS sent less upstream than the native file system.
var paperSavings = map[string]string{"document": "20x", "rebuild": "64x", "release": "8x"}
