//go:build linux

package mount

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const saverVariable = "LBFS_TEST_SAVER"

func TestMain(m *testing.M) {
	if os.Getenv(saverVariable) != "" {
		if err := beSaver(); err != nil {
			log.Fatal(err)
		}
		return
	}
	// Most of these tests wait for leases and timeouts, not for a processor.
	_ = flag.Set("test.parallel", "12") // the command line still wins
	os.Exit(m.Run())
}

// A site is a server, with clients that each have a link of their own.
type site struct {
	*rig.Rig
	t      *testing.T
	server *rig.Server
}

type client struct {
	*rig.Mount
	s    *site
	link *rig.Link
}

func newRig(t *testing.T) *rig.Rig {
	parallel(t)
	rig.Need(t, rig.FUSE)
	return rig.New(t)
}

func newSite(t *testing.T, flags ...string) *site {
	r := newRig(t)
	return &site{r, t, serve(t, r, flags...)}
}

// mount mounts in the test's mode. See inBothModes.
func (s *site) mount(flags ...string) *client {
	return s.mountAs(s.Rig, append(modeFlags(s.t), flags...)...)
}

// mountAs mounts with r's user and binary, and with no flags but those given.
func (s *site) mountAs(r *rig.Rig, flags ...string) *client {
	link := rig.NewLink(s.t, s.server.Addr, rig.Shape{})
	return &client{r.Mount(link.Addr, flags...), s, link}
}

// at returns a path in the export, on the server.
func (s *site) at(name string) string { return filepath.Join(s.server.Dir, name) }

func (c *client) at(name string) string { return filepath.Join(c.Dir, name) }

// sh runs a script in the mount.
func (c *client) sh(script string) string {
	c.s.t.Helper()
	return c.s.Must("sh", "-euc", `cd "$0"; `+script, c.Dir)
}

func (c *client) status() (s cache.Status) {
	c.s.t.Helper()
	must(c.s.t, json.Unmarshal([]byte(c.s.Run("status", "--json", c.Dir)), &s))
	return s
}

// goAway cuts the link and keeps it cut.
func (c *client) goAway() {
	c.link.Refuse(true)
	c.link.Cut()
	rig.Eventually(c.s.t, "the mount to notice", func() bool { return !c.status().Connected })
}

func (c *client) comeBack() {
	c.link.Refuse(false)
	rig.Eventually(c.s.t, "the mount to reconnect", func() bool { return c.status().Connected })
}

func (c *client) awaitSent() {
	rig.Eventually(c.s.t, "the unsent saves to go", func() bool { return c.status().UnsentCount == 0 })
}

// conflicts returns the versions that the server has kept.
func (s *site) conflicts() (kept []string) {
	s.t.Helper()
	names, err := filepath.Glob(filepath.Join(s.server.State, "conflicts", "*.path"))
	must(s.t, err)
	for _, name := range names {
		local := filepath.Join(s.Mkdir("conflict"), "file")
		s.Run("-a", s.server.Addr, "conflicts", "get", strings.TrimSuffix(filepath.Base(name), ".path"), local)
		kept = append(kept, string(rig.ReadFile(s.t, local)))
	}
	return kept
}

func (s *site) wantConflicts(want ...string) {
	s.t.Helper()
	if got := s.conflicts(); strings.Join(got, "\x00") != strings.Join(want, "\x00") {
		s.t.Errorf("the conflicts are %.60q, want %.60q", got, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got error %v, want %v", what, got, want)
	}
}

func wantFile[Data string | []byte](t *testing.T, path string, want Data) {
	t.Helper()
	if got := rig.ReadFile(t, path); !bytes.Equal(got, []byte(want)) {
		t.Errorf("%s holds %d bytes %.40q, want %d bytes %.40q", path, len(got), got, len(want), want)
	}
}

func wantAbsent(t *testing.T, path string) {
	t.Helper()
	_, err := os.Lstat(path)
	wantErr(t, "lstat "+path, err, os.ErrNotExist)
}

func awaitFile[Data string | []byte](t *testing.T, path string, want Data) {
	t.Helper()
	rig.Eventually(t, path+" to have its new contents", func() bool {
		got, err := os.ReadFile(path)
		return err == nil && bytes.Equal(got, []byte(want))
	})
}

func open(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, flags, 0o644)
	must(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func write(t *testing.T, f *os.File, text string) {
	t.Helper()
	_, err := f.WriteString(text)
	must(t, err)
}

func readAt(t *testing.T, f *os.File, off int64, n int) []byte {
	t.Helper()
	buf := make([]byte, n)
	_, err := f.ReadAt(buf, off)
	must(t, err)
	return buf
}

func wantBytes(t *testing.T, what string, got, limit int64) {
	t.Helper()
	if got > limit {
		t.Errorf("%s took %d bytes, want at most %d", what, got, limit)
	}
}

// idleBytes is what a mount that does nothing may send and receive in the time since began.
func idleBytes(began time.Time) int64 { return 60 * (2 + int64(time.Since(began)/time.Second)) }

func number(name string, otherwise int) int {
	if n, err := strconv.Atoi(os.Getenv(name)); err == nil {
		return n
	}
	return otherwise
}

func seeded(stream uint64) *rand.Rand {
	return rand.New(rand.NewPCG(uint64(number("LBFS_SEED", 1)), stream))
}

// background runs f, and returns a function that waits for its error.
func background(f func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return func() error { return <-done }
}

// wantSameLines compares what a mount gave with what the local disk did.
func wantSameLines(t *testing.T, got, want string) {
	t.Helper()
	gotLines, wantLines := strings.Split(got, "\n"), strings.Split(want, "\n")
	if len(gotLines) != len(wantLines) {
		t.Errorf("the mount gave\n%s\nand the local disk\n%s", got, want)
		return
	}
	for i := range gotLines {
		if gotLines[i] != wantLines[i] {
			t.Errorf("line %d: the mount gave %q, and the local disk %q", i+1, gotLines[i], wantLines[i])
		}
	}
}

// gitIdentity starts a script that commits.
const gitIdentity = "export GIT_AUTHOR_NAME=t GIT_AUTHOR_EMAIL=t@example.com GIT_COMMITTER_NAME=t GIT_COMMITTER_EMAIL=t@example.com\n"
