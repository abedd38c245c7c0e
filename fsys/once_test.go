//go:build linux

package fsys_test

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// forgetLastNote leaves the log as if the server had been killed just before it wrote its last entry.
func (r *rig) forgetLastNote() {
	var name string
	var newest []byte
	for _, file := range []string{"even", "odd"} {
		b, err := os.ReadFile(filepath.Join(r.options.State, "once", file))
		must(r, err)
		const generation = 33 // its offset
		if newest == nil || binary.LittleEndian.Uint64(b[generation:]) > binary.LittleEndian.Uint64(newest[generation:]) {
			name = file
			newest = b
		}
	}
	salt := newest[:8]
	newest[bytes.LastIndex(newest, salt)]++
	must(r, os.WriteFile(filepath.Join(r.options.State, "once", name), newest, 0o600))
}

func TestARepeatedChangeTakesEffectOnce(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"lost answer", "restart", "kill before the note"} {
		t.Run(fault, func(t *testing.T) {
			r := serve(t, fsys.Options{})
			r.put("b", []byte("b"))
			c := r.client(1)
			for i, call := range [][]record.Record{
				upload(&record.CommitTmp{File: at("log"), Policy: record.Append, Create: 0o600}, 0, []byte("line\n")),
				{&record.Make{Name: "d", Mode: p9.ModeDirectory | 0o700}},
				{&record.Link{File: at("log"), Dir: at("d"), Name: "a"}},
				{&record.Rename{Dir: at("d"), Name: "a", NewName: "a"}},
				{&record.Rename{Name: "a", NewName: "b", Exchange: true}},
				{&record.Remove{Name: "d", IsDir: true}},
			} {
				*call[len(call)-1].(record.Numbered).Number() = record.Once{Seq: uint64(i + 1), Floor: uint64(i + 1)}
				c.ok(call...)
				if fault != "lost answer" {
					r.stop()
					if fault != "restart" {
						r.forgetLastNote()
					}
					r.start()
				}
				c = r.client(1)
				c.ok(call...)
			}
			r.holds("a", []byte("b"))
			r.holds("b", []byte("line\n"))
			if strings.Join(c.names(""), " ") != "a b log" {
				t.Error(c.names(""))
			}
			c.fails(linux.EALREADY, &record.Remove{Once: record.Once{Seq: 1}, Name: "a"})
		})
	}
}

func TestARepeatedRemovalSparesANewFileOfThatName(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", nil)
	was, remove := r.client(1).stat("f"), &record.Remove{Once: record.Once{Seq: 1}, Name: "f"}
	r.client(1).ok(remove)
	r.stop()
	r.forgetLastNote()
	time.Sleep(20 * time.Millisecond) // for another birth time, since the inode number may be the same
	r.put("f", []byte("new"))
	r.start()
	if r.client(1).stat("f").ID == was.ID {
		t.Skip("this file system does not tell the two files apart")
	}
	r.client(1).ok(remove)
	r.holds("f", []byte("new"))
}

func TestTwoCopiesOfAChangeAtOnceAreOne(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("log", nil)
	c := r.client(1)
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			commit := &record.CommitTmp{Once: record.Once{Seq: 1}, File: at("log"), Policy: record.Append}
			if err := c.call(t.Context(), upload(commit, 0, []byte("line\n"))...); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	r.holds("log", []byte("line\n"))
}

// child starts the test binary again, for the calling test, on r's folders.
func (r *rig) child(arg any) *exec.Cmd {
	cmd := exec.CommandContext(r.Context(), os.Args[0], "-test.run=^"+r.Name()+"$")
	cmd.Env = append(os.Environ(), fmt.Sprintf("%s=%s\n%s\n%v", childVar, r.dir, r.options.State, arg))
	return cmd
}

// asChild returns the parent's rig, not yet started, and its argument. In the parent it returns nil.
func asChild(t testing.TB) (*rig, string) {
	parts := strings.Split(os.Getenv(childVar), "\n")
	if len(parts) != 3 {
		return nil, ""
	}
	return &rig{TB: t, dir: parts[0], options: fsys.Options{State: parts[1]}}, parts[2]
}

// step is the nth change of a series that saves a file and appends to a log by turns.
func step(n int, base record.Stamp) []record.Record {
	commit := &record.CommitTmp{Once: record.Once{Seq: uint64(n), Floor: uint64(n)}, File: at("log"), Policy: record.Append}
	if n%2 == 1 {
		return upload(commit, 0, fmt.Appendf(nil, "%05d\n", n))
	}
	commit.File, commit.Policy, commit.Base = at("f"), record.Insist, base
	return upload(commit, 0, version(n%250+1))
}

func TestAKillLosesAndRepeatsNothing(t *testing.T) {
	if r, arg := asChild(t); r != nil {
		c := r.start().client(1)
		for n, _ := strconv.Atoi(arg); ; n++ {
			base := c.stat("f").Stamp()
			fmt.Println(n, base)
			c.ok(step(n, base)...)
		}
	}
	t.Parallel()
	r, n, rng := prepare(t, fsys.Options{}), 0, rand.New(rand.NewPCG(1, 2))
	r.put("f", version(1))
	r.put("log", nil)
	for range 20 {
		cmd := r.child(n + 1)
		out, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		var base record.Stamp
		lines := bufio.NewScanner(out)
		for seen, fatal := 0, rng.IntN(3); lines.Scan(); seen++ {
			if _, err := fmt.Sscan(lines.Text(), &n, &base); err != nil {
				t.Fatal(lines.Text())
			} else if seen == fatal {
				time.Sleep(time.Duration(rng.IntN(8000)) * time.Microsecond)
				must(t, cmd.Process.Kill())
			}
		}
		_ = cmd.Wait()
		c := r.start().client(1)
		if b, _ := os.ReadFile(r.path("f")); !bytes.Equal(b, version(n&^1%250+1)) && (n%2 == 1 || !bytes.Equal(b, version((n-2)%250+1))) {
			t.Fatalf("killed in step %d, the file has %d bytes and starts %.4q", n, len(b), b)
		}
		c.ok(step(n, base)...)
		var log []byte
		for i := 1; i <= n; i += 2 {
			log = fmt.Appendf(log, "%05d\n", i)
		}
		r.holds("log", log)
		r.holds("f", version(n&^1%250+1))
		r.stop()
	}
}

// A limit on the size of files stands in for a full disk. It binds a whole process.
func TestACommitThatFailsHalfwayIsUndoneAndCanBeRepeated(t *testing.T) {
	r, _ := asChild(t)
	if r == nil {
		t.Parallel()
		if out, err := prepare(t, fsys.Options{}).child("").CombinedOutput(); err != nil {
			t.Fatalf("%s", out)
		}
		return
	}
	old, data := random(1, 100_000), random(2, 3<<20)
	r.put("f", old)
	c := r.start().client(1)
	defer r.stop()
	was := c.stat("f")
	commit := &record.CommitTmp{Once: record.Once{Seq: 1}, File: at("f"), Base: was.Stamp(), Policy: record.Yield}
	call := upload(commit, 0, data)
	c.ok(call[:len(call)-1]...)
	signal.Ignore(unix.SIGXFSZ)
	var limit unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &limit))
	must(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1 << 20, Max: limit.Max}))
	c.fails(linux.EFBIG, commit)
	must(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &limit))
	r.holds("f", old)
	if c.stat("f").MTime != was.MTime {
		t.Error("the time was not put back")
	}
	c.ok(commit)
	r.holds("f", data)
}
