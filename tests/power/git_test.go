//go:build linux

package power

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// gitSetUp makes a repository whose two branches differ in every file.
const gitSetUp = `set -e; cd "$1"; git init -q -b main .; git config gc.auto 0; git config maintenance.auto false
for branch in main other; do
	git checkout -q -B $branch; mkdir -p src $branch
	for f in src/a src/b src/c $branch/d; do seq -f "$branch $f %g" 300 >$f; done
	git add -A; git commit -q -m $branch
done`

// gitLoop commits and switches branches until the file $2 exists, and prints a dot for each command.
const gitLoop = `set -e; cd "$1"; git reset -q --hard
while :; do for branch in main other; do
	[ -e "$2" ] && exit
	git checkout -q -f $branch; printf .
	echo $$ $branch >>src/a; date +%N >src/b; git commit -q -a -m more; printf .
done; done`

func TestGitsRepositoryIsSoundAfterAnyCut(t *testing.T) {
	t.Parallel()
	rig.Need(t, "git")
	for _, m := range modes {
		t.Run(m.name, func(t *testing.T) {
			c := newClient(t, twoDisks, m)
			c.Rig = c.With("GIT_AUTHOR_NAME=a", "GIT_AUTHOR_EMAIL=a@example.org", "GIT_COMMITTER_NAME=a", "GIT_COMMITTER_EMAIL=a@example.org")
			c.Must("sh", "-c", gitSetUp, "sh", c.mount.Dir)
			c.settle()
			took := 100 * time.Millisecond
			for cut := range cuts(t, len(modes), 8) {
				stop := c.Mkdir("round") + "/stop"
				began := time.Now()
				loop := c.Start("sh", "-c", gitLoop, "sh", c.mount.Dir, stop)
				loop.Await("git", func() bool { return progress(loop) > 0 })
				took = (took + time.Since(began)) / 2
				time.Sleep(time.Duration(c.rng.Int64N(int64(2*took + 100*time.Millisecond))))
				if c.rng.IntN(2) == 0 {
					c.crashSomehow()
					c.fsck(cut, "before the server has started")
					rig.WriteFile(t, stop, "")
					c.server.Restart()
					if loop.Wait() != 0 {
						t.Fatalf("cut %d of the server: git printed %s", cut, loop.Log())
					}
					c.settle()
					c.fsck(cut, "after git has gone on")
					continue
				}
				c.mount.Freeze()
				_ = syscall.Kill(-loop.PID(), syscall.SIGKILL) // its session; it may have failed already
				isCut := c.rng.IntN(2) == 0
				c.crashMount(isCut)
				if loop.Wait() != -1 {
					t.Fatalf("before cut %d of the client, git printed %s", cut, loop.Log())
				}
				if isCut {
					c.cache.Remount()
				}
				c.mount.Restart()
				c.settle()
				c.fsck(cut, "after the client has come back")
				c.Must("find", filepath.Join(c.mount.Dir, ".git"), "-name", "*.lock", "-delete") // as git would tell its user to
			}
		})
	}
}

func (c *client) fsck(cut int, when string) {
	c.t.Helper()
	result := c.Exec(nil, "git", "-C", c.server.Dir, "fsck", "--full", "--strict", "--no-dangling", "--no-progress")
	if result.Code != 0 || strings.Contains(result.Stderr, "error") {
		c.t.Fatalf("cut %d, %s: git fsck printed\n%s%s", cut, when, result.Stdout, result.Stderr)
	}
}
