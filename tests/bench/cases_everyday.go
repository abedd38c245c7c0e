//go:build linux

package main

import "github.com/lbfs9p/lbfs/tests/internal/rig"

const (
	seedText   = `cp $IN/prose/old book`
	seedBinary = `cp $IN/binary/old tool`
	seedTree   = `cp -r $IN/source/old/. .`
	sumTree    = `find . -type f | sort | xargs cat | cksum`

	editSome      = `sed -i 's/^package os$/& \/\/ reviewed/' $(cat $IN/source/some)`
	unpackTarball = `tar -xf $IN/tarball/new.tar --no-same-owner`

	// With replacements git lists .git/refs, which on sshfs often ends in "Reference directory conflict".
	gitStatus = "git --no-replace-objects status --porcelain\n"
)

var everyday = &group{
	name: "everyday", shape: rig.Home, layout: []table{bytesTable, timeTable}, chart: "Everyday work",
	cases: overSSHToo([]*workload{{
		name: "save", about: "three edits to a 0.6 MB text, saved through a temporary name", inputs: []*input{prose},
		seed: seedText, warm: readAll, act: `cp $IN/prose/edited book.new; mv book.new book`, writes: true,
	}, {
		name: "insert", about: "100 bytes go into a 7 MB binary, which is overwritten", inputs: []*input{binary},
		seed: seedBinary, warm: readAll, act: `cp $IN/binary/new tool`, writes: true,
	}, {
		name: "refetch", about: "the same change is made on the server, and read", inputs: []*input{binary},
		seed: seedBinary, warm: readAll, remote: `cp $IN/binary/new tool`, act: `cksum tool`,
	}, {
		name: "join", about: "the text and the binary are joined under a new name", inputs: []*input{prose, binary},
		seed: seedText + "\n" + seedBinary, warm: readAll, act: `cat book tool >archive`, writes: true,
	}, {
		name: "patch", about: "`sed -i` changes a line in 40 source files", inputs: []*input{source},
		seed: seedTree, warm: readAll, act: editSome, writes: true, long: true,
	}, {
		name: "untar", about: "100 small new source files", inputs: []*input{tarball},
		warm: ":", act: unpackTarball, writes: true, long: true,
	}, {
		name: "cold", about: "a tree of 230 files, 1 MB, is read for the first time", inputs: []*input{source},
		seed: seedTree, act: sumTree, long: true,
	}, {
		name: "warm", about: "it is read again", inputs: []*input{source},
		seed: seedTree, warm: readAll, act: sumTree, long: true,
	}, {
		name: "status", about: "`git status` in it, not for the first time", inputs: []*input{source}, needs: []string{"git"},
		// git reads again each file that is as new as its index, so the files are made older.
		seed: seedTree + `
			find . -exec touch -d 2020-01-01 {} +
			git init -q; git add .; git -c user.name=bench -c user.email=bench@example.com -c maintenance.auto=false commit -qm start
			echo >>file.go`,
		warm: gitStatus + gitStatus, act: gitStatus, long: true,
	}, {
		name: "peek", about: "the first 4 KB of the binary, which was never read", inputs: []*input{binary},
		seed: seedBinary, act: `head -c 4096 tool | cksum`,
	}}),
}

// overSSHToo adds the mount over ssh, which is the fair match for sshfs and rsync.
func overSSHToo(cases []*workload) []*workload {
	for _, w := range cases {
		w.only = append([]*system{lbfsOverSSH}, compared...)
	}
	return cases
}

var changes = &group{
	name: "changes", shape: rig.Home, layout: []table{bytesTable, timeTable}, chart: "Harder changes",
	cases: bothWays(workload{
		name: "relink", about: "a 5 MB Go program is linked again with one more call", inputs: []*input{program},
		seed: `cp $IN/program/old prog`, act: `rm prog; cp $IN/program/new prog`,
	}, workload{
		name: "sqlite", about: "SQLite updates 100 scattered rows of a 6 MB database", inputs: []*input{database}, needs: []string{"sqlite3"},
		seed: `cp $IN/database/old db`, act: `sqlite3 db <$IN/database/update.sql`, long: true,
	}, workload{
		name: "reorder", about: "the text's paragraphs are shuffled", inputs: []*input{prose},
		seed: seedText, act: `cp $IN/prose/shuffled book.new; mv book.new book`,
	}, workload{
		name: "regroup", about: "the functions in 2 MB of source text are shuffled", inputs: []*input{listing},
		seed: `cp $IN/listing/old all.go`, act: `cp $IN/listing/shuffled all.new; mv all.new all.go`,
	}, workload{
		name: "hunks", about: "`patch` applies a few hunks each to a fifth of the tree's files", inputs: []*input{source}, needs: []string{"patch"},
		seed: seedTree, act: `patch -sp1 <$IN/source/hunks.diff`, long: true,
	}, workload{
		name: "log", about: "200 lines are appended to a 4 MB log", inputs: []*input{serverLog},
		seed: `cp $IN/log/old log`, act: `cat $IN/log/more >>log`,
	}, workload{
		name: "relabel", about: "a word changes on each line of that log", inputs: []*input{serverLog},
		seed: `cp $IN/log/old log`, act: `sed s/INFO/WARN/ $IN/log/old >log`,
	}, workload{
		name: "trim", about: "the binary loses its first 3 MB", inputs: []*input{binary},
		seed: seedBinary, act: `tail -c +3000001 $IN/binary/old >tool`,
	}, workload{
		name: "replace", about: "2 MiB of noise give way to other noise", inputs: []*input{noise},
		seed: `head -c 2M $IN/noise/data >data`, act: `tail -c 2M $IN/noise/data >data`,
	}, workload{
		name: "touch", about: "every file of the tree gets a new time", inputs: []*input{source},
		seed: seedTree, act: `find . -type f -exec touch -d 2030-01-01 {} +`, long: true,
	}),
}

// bothWays makes each change through the client, and then on the server for the client to read.
func bothWays(changes ...workload) (cases []*workload) {
	for _, w := range changes {
		w.warm = readAll
		up, down := w, w
		up.name, up.writes = w.name+"-write", true
		down.name, down.about, down.remote, down.act = w.name+"-read", "the same on the server, and all is read", w.act, sumTree
		cases = append(cases, &up, &down)
	}
	return cases
}
