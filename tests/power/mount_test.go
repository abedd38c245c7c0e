//go:build linux

package power

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A mode is a way to mount.
type mode struct {
	name   string
	flags  []string
	behind bool // a change returns before the server has it
}

var modes = []mode{
	{name: "default"},
	{name: "write-behind", flags: []string{"--write-behind"}, behind: true},
}

// programVar tells the test binary to be a program that makes the changes in that file.
// It is a process of its own, since one that has a file open on a frozen mount cannot start another.
const programVar = "LBFS_POWER_PROGRAM"

func TestMain(m *testing.M) {
	if script := os.Getenv(programVar); script != "" {
		if err := runProgram(script, os.Args[1]); err != nil {
			fmt.Println(err)
			os.Exit(1)
		}
		return
	}
	os.Exit(m.Run())
}

// runProgram prints a dot for each change that has returned.
func runProgram(script, dir string) error {
	var ops []op
	text, err := os.ReadFile(script)
	if err == nil {
		err = json.Unmarshal(text, &ops)
	}
	syscall.Umask(0o022)
	for i := 0; err == nil && i < len(ops); i++ {
		err = ops[i].make(dir)
		if err == nil {
			fmt.Print(".")
		}
	}
	return err
}

func (o op) make(dir string) error {
	name, to := filepath.Join(dir, o.Path), filepath.Join(dir, o.To)
	switch o.Kind {
	case opCreate:
		return o.write(name, os.O_CREATE|os.O_EXCL)
	case opMkdir:
		return os.Mkdir(name, 0o755)
	case opSymlink:
		return os.Symlink(o.text(), name)
	case opLink:
		return os.Link(name, to)
	case opRemove:
		return os.Remove(name)
	case opRename:
		return os.Rename(name, to)
	case opExchange:
		return unix.Renameat2(unix.AT_FDCWD, name, unix.AT_FDCWD, to, unix.RENAME_EXCHANGE)
	case opSave:
		return o.write(name, os.O_TRUNC)
	case opPatch:
		return o.write(name, 0)
	case opAppend:
		return o.write(name, os.O_APPEND)
	case opChmod:
		return os.Chmod(name, o.mode())
	case opTouch:
		return os.Chtimes(name, time.Time{}, time.Unix(o.mtime(), 0))
	}
	return unix.Setxattr(name, xattrName, []byte(o.text()), 0)
}

func (o op) write(name string, flags int) error {
	f, err := os.OpenFile(name, os.O_WRONLY|flags, 0o644)
	if err != nil {
		return err
	}
	if o.Kind == opPatch {
		_, err = f.WriteAt(o.data(), int64(o.Off))
	} else if o.writes() {
		_, err = f.Write(o.data())
	}
	if err == nil && o.Fsync {
		err = f.Sync()
	}
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	return err
}

// A client is a mount whose cache has a disk of its own.
type client struct {
	*site
	mode
	mount *rig.Mount
	cache *rig.Disk
}

func newClient(t *testing.T, l layout, m mode) *client {
	s := newSite(t, l)
	help := s.Try("mount", "--help")
	for _, flag := range m.flags {
		if !strings.Contains(help.Stdout+help.Stderr, flag) { // $LBFS may name an earlier release
			rig.Skip(t, "needs a mount that takes %s", flag)
		}
	}
	c := &client{site: s, mode: m, cache: s.Disk(diskSize)}
	c.mount = s.Mount(s.server.Addr, append([]string{"--cache", c.cache.Dir + "/cache", "--cache-size", "64M", "--timeout", "5m"}, m.flags...)...)
	return c
}

// start starts a program that makes a story's changes, and returns when it is somewhere among them.
func (c *client) start(told *story) *rig.Process {
	text, err := json.Marshal(told.ops)
	must(c.t, err)
	script := c.Dir + "/script"
	rig.WriteFile(c.t, script, text)
	self, err := os.Executable()
	must(c.t, err)
	program := c.With(programVar+"="+script).Start(self, c.mount.Dir)
	returned := c.rng.IntN(len(told.ops))
	for progress(program) < returned && !program.Exited() {
		time.Sleep(200 * time.Microsecond)
	}
	time.Sleep(time.Duration(c.rng.IntN(3000)) * time.Microsecond)
	if c.behind && c.rng.IntN(2) == 0 { // until it has begun to send
		time.Sleep(time.Duration(c.rng.IntN(120)) * time.Millisecond)
	}
	return program
}

// progress returns how many of a program's changes have returned.
func progress(program *rig.Process) int {
	log := program.Log()
	return len(log) - len(strings.TrimLeft(log, "."))
}

// settle waits until the server has all that the mount has been given.
func (c *client) settle() {
	c.t.Helper()
	if c.behind {
		c.Run("sync", c.mount.Dir)
	}
}

// agrees checks that the mount shows a tree.
func (c *client) agrees(t *tree, told *story) {
	c.t.Helper()
	if list := c.snapshot(c.mount.Dir).differences(t, nil); len(list) > 0 {
		c.t.Fatalf("on the mount, %s\n%s", strings.Join(list, ", "), told)
	}
}

func (c *client) hasNoConflicts(told *story) {
	c.t.Helper()
	if kept, _ := os.ReadDir(c.server.State + "/conflicts"); len(kept) > 0 {
		c.t.Fatalf("the server has kept conflicts:\n%s\n%s", c.Run("-a", c.server.Addr, "conflicts"), told)
	}
}

func TestAProgramOnAMountOutlastsCutsOfTheServer(t *testing.T) {
	t.Parallel()
	for _, m := range modes {
		for _, l := range []layout{oneDisk, twoDisks} {
			t.Run(m.name+"/"+l.name, func(t *testing.T) {
				c, now := newClient(t, l, m), newTree()
				for cut := range cuts(t, 2*len(modes), 12) {
					told := invent(rand.New(rand.NewPCG(c.rng.Uint64(), 0)), now, 16)
					program := c.start(told)
					c.crashSomehow()
					if !m.behind {
						if _, err := told.prefix(c.snapshot(c.server.Dir), progress(program), true); err != nil {
							t.Fatalf("cut %d, before the server has started: %v", cut, err)
						}
					}
					c.server.Restart()
					if program.Wait() != 0 {
						t.Fatalf("cut %d: the program printed %s\n%s", cut, program.Log(), told)
					}
					c.settle()
					now = told.end()
					c.holds(now, fmt.Sprint("after cut ", cut), told)
					c.agrees(now, told)
					c.hasNoConflicts(told)
				}
				c.crash(c.disks()...)
				c.holds(now, "after all was answered", new(story))
				c.server.Restart()
			})
		}
	}
}

// crashMount kills the mount, and cuts the power of its cache or not.
func (c *client) crashMount(cut bool) {
	c.mount.Freeze()
	if cut {
		c.disturb(c.cache)
		c.cache.Cut()
	}
	c.mount.Kill()
}

func TestACutOfTheClientLeavesAPrefixOfItsChanges(t *testing.T) {
	t.Parallel()
	for _, m := range modes {
		t.Run(m.name, func(t *testing.T) {
			c, now := newClient(t, oneDisk, m), newTree()
			for cut := range cuts(t, len(modes), 12) {
				told := invent(rand.New(rand.NewPCG(c.rng.Uint64(), 0)), now, 16)
				program, onlyKilled := c.start(told), c.rng.IntN(4) == 0
				c.mount.Freeze()
				promised := progress(program)
				for m.behind && !onlyKilled && promised > 0 && !told.ops[promised-1].Fsync {
					promised--
				}
				program.Signal(syscall.SIGKILL) // or it would go on in the bare mount point
				c.crashMount(!onlyKilled)
				program.Wait()
				if !onlyKilled {
					c.cache.Remount()
				}
				c.mount.Restart()
				c.settle()

				// In the default mode, a save that had not returned may still be on its way.
				var made int
				var err error
				for end := time.Now().Add(20 * time.Second); ; time.Sleep(10 * time.Millisecond) {
					made, err = told.prefix(c.snapshot(c.mount.Dir), promised, false)
					if err == nil {
						_, err = (&story{trees: told.trees[made:]}).prefix(c.snapshot(c.server.Dir), 0, false)
					}
					if err == nil || m.behind || time.Now().After(end) {
						break
					}
				}
				if err != nil {
					t.Fatalf("cut %d (only killed: %v): %v", cut, onlyKilled, err)
				}
				now = told.trees[made]
			}
		})
	}
}
