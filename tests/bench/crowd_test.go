//go:build linux

package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/keys"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// BenchmarkCrowd has each client, with a cache and a TLS key of its own, fetch a
// text and store another, 40 at a time. Then each saves a small file every 5 s.
// Last, the server is killed and started again, and each saves once more.
func BenchmarkCrowd(b *testing.B) {
	for _, clients := range []int{100, 1000} {
		b.Run(strconv.Itoa(clients), func(b *testing.B) {
			for b.Loop() {
				got := measureCrowd(b, clients, 6)
				percentile := func(p int) float64 { return got.saves[len(got.saves)*p/100].Seconds() * 1000 }
				b.ReportMetric(float64(got.peak)/1e6, "server-MB")
				b.ReportMetric(percentile(50), "save-p50-ms")
				b.ReportMetric(percentile(99), "save-p99-ms")
				b.ReportMetric(got.restart.Seconds(), "restart-s")
				b.ReportMetric(got.processor*1000/float64(len(got.saves)), "server-cpu-ms/save")
			}
		})
	}
}

// With a compressor for each, these took over 700 MB.
func TestClientsShareTheServersCompressors(t *testing.T) {
	if testing.Short() {
		t.Skip("starts 120 caches")
	}
	const limit = 500e6
	if got := measureCrowd(t, 120, 0); got.peak > limit {
		t.Errorf("the server took %d MB", got.peak/1e6)
	}
}

type crowdResult struct {
	peak      int64           // the server's resident bytes
	saves     []time.Duration // rising
	processor float64         // the server's seconds during those
	restart   time.Duration   // from a kill until every client has saved
}

func measureCrowd(t testing.TB, clients, saves int) (result crowdResult) {
	r := rig.New(t)
	export, homes := r.Mkdir("export"), r.Mkdir("homes")
	var authorized strings.Builder
	for i := range clients {
		name := strconv.Itoa(i)
		must(t, os.Mkdir(filepath.Join(homes, name), 0o700))
		key := keys.Generate()
		must(t, key.Save(filepath.Join(homes, name, "key")))
		fmt.Fprintf(&authorized, "%s subtree=%s\n", key.Public(), name)
		rig.WriteFile(t, filepath.Join(export, name, "fetched"), crowdText(i, "fetched"))
	}
	rig.WriteFile(t, homes+"/authorized", authorized.String())
	serverKey := strings.TrimSpace(r.Run("keygen"))
	server := r.ServeDir(export, "--listen", "tls!127.0.0.1!0", "--authorized-keys", homes+"/authorized")

	var groups []*crowdGroup
	for first := 0; first < clients; first += groupSize {
		groups = append(groups, startGroup(t, r, groupPlan{
			Addr: server.Addr, ServerKey: serverKey, Homes: homes, First: first, Count: min(groupSize, clients-first), Saves: saves,
		}))
	}
	phase := func(atOnce int) (times []time.Duration) {
		for some := range slices.Chunk(groups, atOnce) {
			for _, g := range some {
				g.begin()
			}
			for _, g := range some {
				times = append(times, g.await()...)
			}
		}
		return times
	}
	// The clients share the server's processors, and all at once would starve one another.
	phase(2) // connect
	phase(2) // fetch and store
	before := processorSeconds(t, server.PID())
	result.saves = slices.Sorted(slices.Values(phase(len(groups))))
	result.processor = processorSeconds(t, server.PID()) - before
	result.peak = server.PeakMemory()
	t.Logf("the server's peak memory: %d MB", result.peak/1e6)
	server.Kill()
	killed := time.Now()
	server.Restart()
	phase(len(groups)) // save once more
	result.restart = time.Since(killed)
	result.peak = max(result.peak, server.PeakMemory())

	for i := range clients {
		for name, data := range map[string][]byte{"stored": crowdText(i, "stored"), "small": smallText(i, saves)} {
			if !bytes.Equal(rig.ReadFile(t, filepath.Join(export, strconv.Itoa(i), name)), data) {
				t.Errorf("the file %s of client %d has other bytes on the server", name, i)
			}
		}
	}
	return result
}

// A crowdGroup is a process that runs runGroup.
type crowdGroup struct {
	t       testing.TB
	orders  io.Writer
	answers *json.Decoder
}

func startGroup(t testing.TB, r *rig.Rig, plan groupPlan) *crowdGroup {
	self, err := os.Executable()
	must(t, err)
	text, err := json.Marshal(plan)
	must(t, err)
	cmd := r.With(groupVariable+"="+string(text)).Command(t.Context(), self)
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr.Setsid = false // Linux shares the processors among sessions, and would leave the server a fiftieth
	orders, err := cmd.StdinPipe()
	must(t, err)
	answers, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the test's context kills it
	return &crowdGroup{t, orders, json.NewDecoder(bufio.NewReader(answers))}
}

func (g *crowdGroup) begin() {
	_, err := fmt.Fprintln(g.orders)
	must(g.t, err)
}

func (g *crowdGroup) await() (times []time.Duration) {
	if err := g.answers.Decode(&times); err != nil {
		g.t.Fatalf("a group of clients has failed: %v", err)
	}
	return times
}
