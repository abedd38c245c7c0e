//go:build linux

package mount

import (
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// tryEach defines try, which prints whether a command worked, and why not.
const tryEach = `try() { if out=$(sh -c "$1" 2>&1); then echo "$1: ok $out"; else echo "$1: ${out##*: }"; fi; }
`

// Each of these is run by the server's user, after root has run plant in the same folder.
var permissionCases = map[string]struct{ plant, script string }{
	"a closed folder": {script: `
		mkdir -p d/sub; echo text >d/f; echo text >d/sub/f; cat d/f d/sub/f; ls -R d
		for mode in 0 400 100 300 500 600 700; do
			chmod $mode d; echo mode $mode
			for call in 'cat d/f' 'cat d/sub/f' 'stat -c %s d/f' 'stat d/absent' 'ls d' 'cd d' 'echo text >d/f' 'touch d/new && rm d/new' 'mv d/f d/g && mv d/g d/f'; do
				try "$call"
			done
		done`},
	"a file that is opened up": {plant: `mkdir d; echo text >f; echo text >d/f; chown -R $1 f d; chmod 0 f d`, script: `
		ls; touch first; chmod 400 f; try 'cat f'; chmod 500 d; try 'ls d'; try 'cat d/f'`},
	"a file that is closed while it is written": {script: `
		exec 3>f; echo text >&3; chmod 444 f; try 'perl -e "truncate(q(f), 1) or die qq(\$!\n)"'; echo more >&3; exec 3>&-; cat f`},
	"a closed file": {script: `
		printf '#!/bin/sh\necho ran\n' >f; cat f
		for mode in 0 200 400 500 700; do
			chmod $mode f; echo mode $mode
			for call in 'cat f' ': >>f' './f' 'test -r f' 'test -w f' 'test -x f' 'truncate -s +0 f' 'setfattr -n user.a -v 1 f' 'getfattr -n user.a f'; do
				try "$call"
			done
		done`},
	"a default ACL": {plant: `mkdir private open; chown $1 private open; setfacl -d -m u::rwx,g::rwx,o::- private; setfacl -d -m u::rwx,g::rwx,o::rx,u:12345:rwx open`, script: `
		for dir in private open; do
			for mask in 002 077; do
				umask $mask; mkdir $dir/$mask; echo text >$dir/f$mask; mkfifo $dir/p$mask; echo text >$dir/$mask/inner; mkdir $dir/$mask/sub
			done
		done
		find private open | sort | xargs stat -c '%n %a'`},
	"an ACL that allows": {plant: `mkdir d; echo text >f; echo text >d/f; chmod 600 f; chmod 700 d; setfacl -m u:$1:rw f; setfacl -m u:$1:rwx d`, script: `
		for call in 'cat f' 'echo more >>f' 'test -w f' 'ls d' 'cat d/f' 'echo text >d/new' 'rm -f d/f'; do try "$call"; done`},
	"an ACL that denies": {plant: `mkdir d; echo text >f; echo text >d/f; chmod 666 f; chmod 777 d; setfacl -m u:$1:- f; setfacl -m u:$1:rx d`, script: `
		for call in 'cat f' 'echo more >>f' 'test -r f' 'cat d/f' 'echo text >d/new' 'mkdir d/sub' 'rm -f d/f'; do try "$call"; done`},
	"a setgid folder": {plant: `mkdir d; chown $1:12345 d; chmod 2775 d`, script: `
		mkdir d/sub; echo text >d/f; echo text >d/sub/f; ln -s f d/l; stat -c '%n %a %g' d/sub d/f d/sub/f d/l`},
	"a write to a setuid file": {plant: `for f in append empty cut; do echo text >$f; chmod 6777 $f; done`, script: `
		echo more >>append; : >empty; truncate -s 1 cut; stat -c '%n %a' append empty cut`},
}

// ordinarySite returns a site whose server and commands are not root's, and root's Rig.
func ordinarySite(t *testing.T) (*site, *rig.Rig) {
	root := newRig(t)
	rig.Need(t, rig.Root)
	user := root.Ordinary()
	return &site{user, t, user.Serve()}, root
}

func TestTheMountAllowsAndRefusesWhatTheServerWould(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for name, test := range permissionCases {
			t.Run(name, func(t *testing.T) {
				rig.Need(t, "setfacl", "setfattr", "perl")
				s, root := ordinarySite(t)
				local := s.Mkdir("local")
				for _, dir := range []string{local, s.server.Dir} {
					root.Must("sh", "-euc", `cd "$0"; `+test.plant, dir, "65534")
				}
				c := s.mount()
				want := s.Must("sh", "-euc", `cd "$0"; `+tryEach+test.script, local)
				wantSameLines(t, c.sh(tryEach+test.script), want)
				c.settle()
				rig.SameTree(t, local, s.server.Dir, rig.Times)
			})
		}
	})
}

func TestAFolderThatAnotherClosesIsClosedHereToo(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s, _ := ordinarySite(t)
		a, b := s.mount(), s.mount()
		a.sh("mkdir -p d/sub; echo text >d/sub/f")
		canRead := func() bool { return s.Exec(nil, "cat", a.at("d/sub/f")).Code == 0 }
		for _, mode := range []string{"700", "0", "700"} {
			b.sh("chmod " + mode + " d")
			if canRead() != (mode == "700") {
				t.Errorf("after another client's chmod %s, reading works: %v", mode, canRead())
			}
		}
		s.Must("chmod", "0", s.at("d"))
		rig.Eventually(t, "a chmod on the server to count", func() bool { return !canRead() })
	})
}
