//go:build linux

package main

import (
	"slices"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const (
	seedSubtree    = `cp -r $IN/source/old src`
	seedRepository = `cp -a $IN/repository/work/. .`
	warmRepository = readAll + "\n" + gitStatus + gitStatus

	// An index holds inode numbers and times, which no two trees share.
	auditRepository = `git fsck --strict --no-dangling; git rev-parse HEAD; git status --porcelain; git ls-files -z | xargs -0 cksum`
)

var (
	burstSystems = []*system{lbfsOverSSH, behind, behindOverSSH, sshfs, rclone, rsync}
	// rclone keeps no modes, so it cannot run a program that it has built either.
	withModes = slices.DeleteFunc(slices.Clone(burstSystems), func(s *system) bool { return s == rclone })
)

// bursts are many small changes in a row, which is what write-behind is for.
var bursts = &group{
	name: "bursts", shape: rig.Home, layout: []table{returnedTable, onServerTable, burstBytesTable},
	cases: asBursts(workload{
		name: "patch-burst", about: "`sed -i` changes a line in 40 source files", inputs: []*input{source},
		seed: seedTree, act: editSome,
	}, workload{
		name: "untar-burst", about: "100 small new source files", inputs: []*input{tarball},
		act: unpackTarball,
	}, workload{
		name: "clone", about: "`git clone` of a local repository of 230 files", inputs: []*input{source, repository}, needs: []string{"git"},
		act: `git clone -q file://$IN/repository/work .`, audit: auditRepository,
	}, workload{
		name: "checkout", about: "`git checkout` of a branch that changes a fifth of them", inputs: []*input{source, repository}, needs: []string{"git"},
		seed: seedRepository, warm: warmRepository, act: `git --no-replace-objects checkout -q next`, audit: auditRepository,
	}, workload{
		name: "commit", about: "`git commit -a` of those changes", inputs: []*input{source, repository}, needs: []string{"git"},
		seed: `cp -a $IN/repository/edited/. .`, warm: warmRepository, act: gitAuthor + `git --no-replace-objects commit -qam edits`, audit: auditRepository,
	}, workload{
		name: "copy", about: "`cp -r` of the tree, within the mount", inputs: []*input{source},
		seed: seedSubtree, act: `cp -r src copy`,
	}, workload{
		name: "remove", about: "`rm -r` of the tree", inputs: []*input{source},
		seed: seedSubtree, act: `rm -r src`,
	}, workload{
		name: "install", about: "`npm install` of 12 local packages, of 10 files each", inputs: []*input{tarball, packages}, needs: []string{"npm"},
		seed:  `echo {} >package.json`,
		act:   `npm install --silent --offline --no-save --no-audit --no-fund --no-update-notifier --ignore-scripts $IN/packages/*.tgz`,
		audit: `find node_modules -type f ! -name .package-lock.json | sort | xargs cksum`, // that file has the packages' relative paths
	}, workload{
		name: "build", about: "`make` of 24 C files", inputs: []*input{project}, needs: []string{"gcc", "make"},
		seed: `cp $IN/project/built/{*.c,*.h,Makefile} .`, act: `make -s; ./prog`, only: withModes,
	}, workload{
		name: "transactions", about: "SQLite commits 20 updates of a 6 MB database, one by one", inputs: []*input{database}, needs: []string{"sqlite3"},
		seed: `cp $IN/database/old db`, act: `grep -m 20 ^update $IN/database/update.sql | sqlite3 -bail db`,
	}, workload{
		name: "modes", about: "`chmod -R` of the tree", inputs: []*input{source},
		seed: seedSubtree, act: `chmod -R go= src`, only: withModes,
	}, workload{
		name: "together", about: "8 programs at once each unpack 25 small files", inputs: []*input{tarball},
		act: `for i in {1..8}; do
			mkdir $i
			tar -tf $IN/tarball/new.tar | sed -n "$((10 * i)),+24p" | tar -xf $IN/tarball/new.tar --no-same-owner -C $i -T - &
		done
		wait`,
	}),
}

// asBursts fills in what the cases have in common.
func asBursts(list ...workload) (cases []*workload) {
	for _, w := range list {
		w.writes = true
		w.long = true
		if w.warm == "" {
			w.warm = readAll
		}
		if w.only == nil {
			w.only = burstSystems
		}
		cases = append(cases, &w)
	}
	return cases
}

// gitAuthor makes commits the same in every run.
const gitAuthor = `export GIT_{AUTHOR,COMMITTER}_{NAME=bench,EMAIL=bench@example.com,DATE=2020-01-01T00:00:00Z}` + "\n"

// In "work" the branch "next" has the source tree's hunks. In "edited" they are
// not yet committed. The files are made old, since git reads again each that is
// as new as its index.
var repository = scripted("repository", gitAuthor+`
	cp -r $IN/source/old work; cd work
	git init -qb main; git config maintenance.auto false; git add .; git commit -qm start; git gc -q
	cp -r . ../edited; cp -r $IN/source/new/. ../edited
	git checkout -qb next; cp -r $IN/source/new/. .; git commit -qam next; git checkout -q main; git gc -q
	find . ../edited -exec touch -d 2020-01-01 {} +`)

// The packages hold the tarball's files, some of them twice.
var packages = scripted("packages", `
	for i in {1..12}; do
		mkdir -p package/lib
		echo "{\"name\": \"part$i\", \"version\": \"1.0.0\"}" >package/package.json
		tar -tf $IN/tarball/new.tar | sed -n "$((7 * i)),+8p" | tar -xf $IN/tarball/new.tar -C package/lib -T -
		tar -czf part$i.tgz package; rm -r package
	done`)
