//go:build linux

package reach

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// held returns the server's goroutines and descriptors.
func held(t *testing.T, server *rig.Server, metrics string) (goroutines, descriptors int) {
	client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}
	reply, err := client.Get("http://" + metrics + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	text, _ := io.ReadAll(reply.Body)
	match := regexp.MustCompile(`(?m)^go_goroutines (\d+)$`).FindSubmatch(text)
	fds, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", server.PID()))
	if match == nil || err != nil {
		t.Fatalf("no count of goroutines, or of descriptors (%v), in\n%s", err, text)
	}
	goroutines, _ = strconv.Atoi(string(match[1]))
	return goroutines, len(fds)
}

func TestTwoHundredClientsAtOnceLeaveNothingBehind(t *testing.T) {
	r, metrics := rig.New(t), rig.FreeAddr(t)
	server := r.Serve("--metrics", metrics)
	goroutines, descriptors := held(t, server, metrics)

	clients := make([]*cli9p.Client, 200)
	each := func(f func(i int) error) {
		var all errgroup.Group
		for i := range clients {
			all.Go(func() error { return f(i) })
		}
		if err := all.Wait(); err != nil {
			t.Fatal(err)
		}
	}
	data := func(i int) []byte { return rig.Random(uint64(i), 1+300*i) }
	each(func(i int) (err error) {
		clients[i], err = cli9p.Dial(t.Context(), server.Addr, cli9p.Options{})
		return err
	})
	each(func(i int) error { return clients[i].WriteFile(t.Context(), fmt.Sprint(i), data(i), 0o644) })
	each(func(i int) error {
		next := (i + 1) % len(clients)
		got, err := clients[i].ReadFile(t.Context(), fmt.Sprint(next))
		if err == nil && !bytes.Equal(got, data(next)) {
			err = fmt.Errorf("client %d read other bytes than client %d wrote", i, next)
		}
		return err
	})
	if stats, err := clients[0].Stats(t.Context()); err != nil || stats["connections"] != 200 || stats["refusals_total"] != 0 {
		t.Errorf("the server counts %v (%v)", stats, err)
	}
	t.Logf("the server's peak memory: %d MB", server.PeakMemory()/1e6)
	each(func(i int) error { return clients[i].Close() })

	const slack = 3 // the scrape itself, and the index's files
	rig.Eventually(t, "the server to hold what it held before", func() bool {
		g, d := held(t, server, metrics)
		return g <= goroutines+slack && d <= descriptors+slack
	})
}
