//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// deflatedFiles are those in which one changed word alters every later bit.
var deflatedFiles = &group{
	name: "deflated", shape: rig.Home, layout: []table{bytesTable},
	cases: on([]*system{lbfs, rsync, lbfsRsync}, slices.Concat(bothWays(savedWord, workload{
		name: "gzip", about: "a line is added near the start of 2 MB of source text, which GNU gzip packs", inputs: []*input{gzipped}, needs: []string{"gzip"},
		seed: `cp $IN/gzipped/old.gz all.gz`, act: `cp $IN/gzipped/new.gz all.gz`,
	}), fromAnother(savedWord))),
}

var savedWord = workload{
	name: "word", about: "a word is added to a 0.9 MB zipped document with pictures", inputs: []*input{document},
	seed: `cp $IN/document/old.zip report`, act: saveDocument + `$IN/document/word.zip`,
}

var gzipped = scripted("gzipped", `cat "$GOROOT"/src/net/http/*.go >text
	gzip -n <text >old.gz
	sed '500a// One more line.' text | gzip -n >new.gz`)

// rereads are the hardest reads of the group changes, when the server has the old version.
var rereads = &group{
	name: "rereads", shape: rig.Home, layout: []table{bytesTable},
	cases: on([]*system{lbfs, rsync}, append(fromAnother(changesNamed("relink", "sqlite", "reorder", "regroup", "relabel")...), &workload{
		name: "relabel-again", about: "a program on the server makes that change for the second time", inputs: []*input{serverLog},
		seed: `cp $IN/log/old log`, warm: readAll, earlier: `sed -i s/INFO/NOTE/ log`, remote: `sed -i s/NOTE/WARN/ log`, act: sumTree,
	})),
}

func changesNamed(names ...string) (found []workload) {
	for _, w := range changes.cases {
		if name, _ := strings.CutSuffix(w.name, "-write"); slices.Contains(names, name) {
			found = append(found, *w)
			found[len(found)-1].name = name
		}
	}
	return found
}

// fromAnother has another client make each change, for the client to read.
func fromAnother(changes ...workload) (cases []*workload) {
	for _, w := range changes {
		w.about = "another client makes the change of " + w.name + "-write, and all is read"
		w.name += "-shared"
		w.warm = readAll
		w.remote, w.act = w.act, sumTree
		w.byAnother, w.writes = true, false
		cases = append(cases, &w)
	}
	return cases
}

func on(systems []*system, cases []*workload) []*workload {
	for _, w := range cases {
		w.only = systems
	}
	return cases
}

// unmoved has work on files that the client has never read, most of whose bytes it does not need.
var unmoved = &group{
	name: "unmoved", shape: rig.Home, layout: []table{{caption: bytesTable.caption, about: true, cell: bytesTable.cell}, timeTable},
	cases: on([]*system{lbfs, behind, sshfs}, []*workload{{
		name: "duplicate", about: "`cp` of a 20 MB file to another name", inputs: []*input{largeNoise},
		seed: `cp $IN/large/data film`, act: `cp film copy`, writes: true, long: true,
	}, {
		name: "scatter", about: "100 reads of 512 bytes, all over a 100 GB file", inputs: []*input{scattered}, needs: []string{"perl"},
		seed: `cp --sparse=always $IN/scattered/image .`, long: true,
		act: `perl -e 'open F, "image"; for (<>) { sysseek F, $_, 0; sysread F, $b, 512; print $b }' $IN/scattered/offsets | cksum`,
	}, {
		name: "sparse", about: "a 1 GB image with 1 MB of data is copied to the local disk", inputs: []*input{noise}, long: true,
		seed: `for at in 100 700; do dd if=$IN/noise/data of=image bs=512K skip=$((at / 100)) seek=$((2 * at)) count=1 status=none; done; truncate -s 1G image`,
		act:  `copy=$(mktemp -p $IN); cp image $copy; cksum <$copy; rm $copy`,
	}}),
}

var largeNoise = randomInput("large", 20e6)

// The file is holes, but for noise around each place that is read.
var scattered = &input{"scattered", func(m maker) {
	const size, around = 100e9, 64 << 10
	image, err := os.Create(filepath.Join(m.dir, "image"))
	must(m.t, err)
	defer image.Close()
	must(m.t, image.Truncate(size))
	random := m.rand()
	var offsets []byte
	for range 100 {
		off := around + random.Int64N(size-2*around)
		offsets = fmt.Appendln(offsets, off)
		_, err := image.WriteAt(rig.Random(uint64(off), 2*around), off-around)
		must(m.t, err)
	}
	m.write("offsets", offsets)
}}
