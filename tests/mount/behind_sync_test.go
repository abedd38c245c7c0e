//go:build linux

package mount

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// startBacklog writes files that take some seconds to send, and returns a check that they have arrived.
func startBacklog(c *client, files int) (wantArrived func()) {
	t := c.s.t
	c.holdBack(".")
	c.link.SetShape(rig.Shape{Up: 2e6, Down: 20e6, RTT: 20 * time.Millisecond}) // five files a second
	for i := range files {
		rig.WriteFile(t, c.at(fmt.Sprint("backlog/", i)), rig.Random(uint64(i), 50_000))
	}
	c.letGo()
	return func() {
		t.Helper()
		for i := range files {
			wantFile(t, c.s.at(fmt.Sprint("backlog/", i)), rig.Random(uint64(i), 50_000))
		}
	}
}

func TestSyncWaitsForTheServerAndIsQuietInAPipe(t *testing.T) {
	s := newSite(t)
	c := s.mountBehind()
	wantArrived := startBacklog(c, 10)
	if r := s.Try("sync", c.Dir); r != (rig.Result{}) {
		t.Errorf("sync gave %+v", r)
	}
	wantArrived()
	if b := c.backlog(); b != (backlog{WriteBehind: true}) {
		t.Errorf("after sync the status is %+v", b)
	}
}

func TestSyncSendsWhatIsWrittenToAFileThatIsStillOpen(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		write(t, open(t, c.at("log"), os.O_WRONLY|os.O_CREATE), "line\n")
		c.sync()
		wantFile(t, s.at("log"), "line\n")
	})
}

func TestSyncDoesNotWaitForWhatIsWrittenAfterIt(t *testing.T) {
	s := newSite(t)
	c := s.mountBehind()
	wantArrived := startBacklog(c, 5)
	sync := s.Start(s.Bin, "sync", c.Dir)
	for i := uint64(0); !sync.Exited(); i++ { // faster than the link
		if i == 600 {
			t.Fatal("sync is still waiting")
		}
		time.Sleep(100 * time.Millisecond)
		rig.WriteFile(t, c.at(fmt.Sprint("later", i)), rig.Random(1000+i, 50_000))
	}
	if sync.Wait() != 0 {
		t.Errorf("sync failed: %s", sync.Log())
	}
	wantArrived()
	c.link.SetShape(rig.Shape{})
}

func TestSyncShowsProgressOnATerminal(t *testing.T) {
	s := newSite(t)
	c := s.mountBehind()
	wantArrived := startBacklog(c, 20)
	terminal := s.OnTerminal(s.Bin, "sync", c.Dir)
	terminal.Expect("", `\d.*\r.*\d`)
	if terminal.Wait() != 0 {
		t.Errorf("sync failed: %s", terminal.Log())
	}
	wantArrived()
}

func TestSyncFailsWhereItCannotKeepItsPromise(t *testing.T) {
	s := newSite(t)
	if r := s.Try("sync", s.server.Dir); r.Code == 0 || !strings.Contains(r.Stderr, "lbfs mount") {
		t.Errorf("on a local folder: %+v", r)
	}
	c := s.mountBehind("--timeout", "1s")
	c.holdBack(".")
	c.sh("echo text >f")
	interrupted := s.Start(s.Bin, "sync", c.Dir)
	time.Sleep(500 * time.Millisecond)
	interrupted.Signal(syscall.SIGINT)
	if interrupted.Wait() == 0 {
		t.Error("an interrupted sync exited with 0")
	}
	c.goAway()
	c.letGo()
	if s.Start(s.Bin, "sync", c.Dir).Wait() == 0 {
		t.Error("with the server away, sync exited with 0")
	}
	c.comeBack()
	c.sync()
	wantFile(t, s.at("f"), "text\n")
}

func TestUnmountingSendsWhatIsLeft(t *testing.T) {
	parallel(t)
	for name, unmount := range map[string]func(*client){
		"SIGTERM":    func(c *client) { c.Signal(syscall.SIGTERM) },
		"fusermount": func(c *client) { c.s.Must("fusermount3", "-uz", c.Dir) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			c := s.mountBehind()
			wantArrived := startBacklog(c, 10)
			unmount(c)
			if code := c.Wait(); code != 0 || s.holders() != 0 {
				t.Errorf("it exited with %d, and left %d holders", code, s.holders())
			}
			wantArrived()
		})
	}
}

func TestUnmountingSaysWhatItCannotSend(t *testing.T) {
	s := newSite(t)
	c := s.mountBehind("--timeout", "1s", "--cache", s.Home+"/.cache/lbfs/one")
	wantArrived := startBacklog(c, 20)
	c.goAway()
	before := len(c.Log())
	c.Signal(syscall.SIGTERM)
	c.Wait()
	if said := c.Log()[before:]; !strings.Contains(said, "unsent") || !strings.Contains(said, c.Cache) {
		t.Errorf("it said %q", said)
	}
	alone := s.Private() // where other tests' mounts are not listed
	if r := alone.Try("status"); r.Code != 1 || !strings.Contains(r.Stdout, c.Cache) {
		t.Errorf("status gave %+v", r)
	}
	c.link.Refuse(false)
	c.link.SetShape(rig.Shape{})
	c = s.mountAs(s.Rig, "--cache", c.Cache) // either mode sends it
	c.sync()
	wantArrived()
	c.Stop()
	alone.Run("status")
}

func TestStatusAndMetricsGiveTheCountBytesAndAgeOfWhatIsUnsent(t *testing.T) {
	s := newSite(t)
	addr := rig.FreeAddr(t)
	c := s.mountBehind("--metrics", addr)
	wantMetrics := func(patterns ...string) {
		t.Helper()
		reply, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + addr + "/metrics")
		must(t, err)
		defer reply.Body.Close()
		text, err := io.ReadAll(reply.Body)
		must(t, err)
		for _, pattern := range patterns {
			if !regexp.MustCompile("(?m)^lbfs_unsent_" + pattern + "$").Match(text) {
				t.Errorf("no metric matches %s in\n%s", pattern, text)
			}
		}
	}
	c.holdBack(".")
	began := time.Now()
	for i := range uint64(3) {
		rig.WriteFile(t, c.at(fmt.Sprint("file", i)), rig.Random(i, 1000))
	}
	time.Sleep(1500 * time.Millisecond)
	b := c.backlog()
	if !b.WriteBehind || b.Files != 3 || b.Changes < 3 || b.Bytes != 3000 || b.Seconds < 1 || b.Seconds > time.Since(began).Seconds()+1 {
		t.Errorf("the status is %+v", b)
	}
	wantMetrics(fmt.Sprint("changes ", b.Changes), "bytes 3000", `seconds [1-9][\d.]*`)
	if text := s.Run("status", c.Dir); !strings.Contains(text, "/file0") {
		t.Errorf("the status is\n%s", text)
	}
	c.letGo()
	c.sync()
	wantMetrics("changes 0", "bytes 0", "seconds 0")
}

func TestAWriterNearTheLogsBoundIsSlowedAndNotFailed(t *testing.T) {
	s := newSite(t)
	const bound, size, files = 2 << 20, 256 << 10, 40
	c := s.mountBehind("--cache-size", "2MiB")
	c.link.SetShape(rig.Shape{Up: 20e6, RTT: 10 * time.Millisecond})
	var most int64
	for i := range uint64(files) {
		rig.WriteFile(t, c.at(fmt.Sprint(i)), rig.Random(i, size))
		most = max(most, int64(i+1)*size-c.link.Counts().Up)
	}
	wantBytes(t, "the log", most, bound+size)
	if most < bound/4 {
		t.Errorf("the writer was never more than %d bytes ahead", most)
	}
	c.sync()
	for i := range uint64(files) {
		wantFile(t, s.at(fmt.Sprint(i)), rig.Random(i, size))
	}
}

func TestTheLogHoldsNoMoreChangesThanItsBound(t *testing.T) {
	if os.Getenv("LBFS_TEST_LARGE") == "" {
		t.Skip("it makes 140,000 links; set LBFS_TEST_LARGE=1")
	}
	rig.Need(t, rig.FUSE) // not in parallel: it would starve the tests that watch leases
	const bound, links = 131_072, 140_000
	r := rig.New(t)
	s := &site{r, t, r.Serve()}
	c := s.mountBehind()
	c.link.SetShape(rig.Shape{Up: 24e3})
	var made atomic.Int64
	wait := background(func() (err error) {
		for i := 0; i < links && err == nil; i++ {
			folder := c.at(fmt.Sprint(i / 500))
			if i%500 == 0 {
				err = os.Mkdir(folder, 0o755)
			}
			err = errors.Join(err, os.Symlink(fmt.Sprintf("%x", rig.Random(uint64(i), 30)), fmt.Sprint(folder, "/", i)))
			made.Add(1)
		}
		return err
	})
	for c.backlog().Changes < bound*9/10 && made.Load() < links {
		time.Sleep(time.Second)
	}
	time.Sleep(10 * time.Second) // in which a writer that is not slowed would finish
	if changes := c.backlog().Changes; changes > bound || made.Load() == links {
		t.Errorf("the log holds %d changes, of %d that were made", changes, made.Load())
	}
	wantBytes(t, "the mount's memory", c.PeakMemory(), 300e6*bound/100_000)
	c.link.SetShape(rig.Shape{})
	must(t, wait())
	c.sync()
	if got := strings.Count(s.Must("find", s.server.Dir, "-type", "l"), "\n"); got != links {
		t.Errorf("the server has %d links", got)
	}
}

func TestReadsGoOnBesideABacklogAndDoNotPushItOutOfTheCache(t *testing.T) {
	s := newSite(t)
	data := rig.Random(999, 7<<20)
	rig.WriteFile(t, s.at("large"), data)
	c := s.mountBehind("--cache-size", "8MiB")
	wantArrived := startBacklog(c, 120)
	c.link.SetShape(rig.Shape{Up: 1e6, Down: 50e6, RTT: 20 * time.Millisecond})
	wantFile(t, c.at("large"), data)
	wantBytes(t, "the upload, by the end of the read,", c.link.Counts().Up, 60*50_000)
	c.link.SetShape(rig.Shape{})
	c.sync()
	wantArrived()
}
