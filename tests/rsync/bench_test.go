//go:build linux

package rsync

import (
	"fmt"
	"math"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A race is a change to a tree, after which a copy is brought up to date. The
// scripts run in the tree, with $GO for the Go installation.
type race struct{ name, before, change string }

const (
	sources = `cp -r $GO/src/cmd/go files; ` // 1,500 files, 5 MB
	few     = `cp -r $GO/src/os files; `     // 230 files, 1 MB
	program = `cat $GO/pkg/tool/*/link >tool; `
	book    = `cat $GO/src/testdata/Isaac.Newton-Opticks.txt >book; `
)

var races = []race{
	{"new", "", sources},
	{"new-few", "", few},
	{"new-large", "", program},
	{"unchanged", sources, ""},
	{"unchanged-few", few, ""},
	{"changed", sources, `sed -i '3a // edited' $(find files -name '*.go' | sort | awk 'NR % 10 == 0')`},
	{"touched", few, `find . -type f -exec touch {} +`},
	{"edited", book, `sed -i '100d; 4000s/^/As was said before: /; 8000a This remains to be tried.' book`},
	{"inserted", program, `{ head -c 3000000 tool; seq 40; tail -c +3000001 tool; } >new; mv new tool`},
	{"appended", book, `seq 2000 >>book`},
	{"renamed", sources, `mv files moved`},
	{"renamed-few", few, `mv files moved`},
	{"renamed-large", `mkdir files; cd files; ` + program + `split -b 200k tool; rm tool`, `mv files moved`},
}

// A track is an ssh connection over a link. It is open already, as a login costs both programs the same.
type track struct {
	*rig.Rig
	t    testing.TB
	link *rig.Link
	ssh  string
}

func newTrack(t testing.TB) track {
	rig.Need(t, "rsync")
	r := rig.New(t)
	sshd := r.SSHD()
	link := rig.NewLink(t, sshd.Addr, rig.Shape{})
	goRoot := strings.TrimSpace(r.Must("go", "env", "GOROOT"))
	return track{r.With("GO=" + goRoot), t, link, sharedSSH(r, sshd, link.Addr)}
}

type cost struct {
	bytes int64
	time  time.Duration
}

// run measures one race. The far end's server is started by that very command.
func (k track) run(program []string, c race, push bool, shape rig.Shape) cost {
	src, dst := k.Mkdir("src"), k.Mkdir("dst")
	k.Must("sh", "-euc", `cd "$0"; (:;`+c.before+`); chmod -R u+w .; find . -exec touch -d 2020-01-01 {} +; cp -a . "$1"; `+c.change, src, dst)
	from, to := rig.SSHHost+":"+src+"/", dst+"/"
	if push {
		from, to = src+"/", rig.SSHHost+":"+dst+"/"
	}
	if shape != (rig.Shape{}) {
		k.Must("sync", "-f", dst)
	}
	k.link.SetShape(shape)
	k.link.Reset()
	began := time.Now()
	k.Must(program[0], append(program[1:], "-az", "--delete", "-e", k.ssh, from, to)...)
	spent := cost{k.link.Counts().Total(), time.Since(began)}
	rig.SameTree(k.t, src, dst, rig.Subseconds)
	k.Must("chmod", "-R", "u+w", src, dst)
	check(k.t, os.RemoveAll(src))
	check(k.t, os.RemoveAll(dst))
	return spent
}

var directions = []struct {
	name string
	push bool
}{{"push", true}, {"pull", false}}

// The limits are in hundredths of rsync's bytes.
func TestBytesAgainstRsync(t *testing.T) {
	t.Parallel()
	limits := map[string]int64{"new-few": 100, "touched": 100, "edited": 100, "inserted": 100, "unchanged-few": 100, "renamed-few": 2}
	k := newTrack(t)
	for _, c := range races {
		for _, way := range directions {
			if limits[c.name] == 0 {
				continue
			}
			// Compression is by -z alone, so the link need not be slow.
			ours := k.run([]string{k.Bin, "rsync"}, c, way.push, rig.Shape{})
			theirs := k.run([]string{"rsync"}, c, way.push, rig.Shape{})
			t.Logf("%s, %s: %d bytes, and rsync %d", c.name, way.name, ours.bytes, theirs.bytes)
			if 100*ours.bytes > limits[c.name]*theirs.bytes {
				t.Errorf("%s, %s: want at most %d%% of rsync's bytes", c.name, way.name, limits[c.name])
			}
		}
	}
}

func TestADeepNewTreeIsListedInAFewCalls(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	export, dst := r.Mkdir("export"), r.Mkdir("dst")
	const depth = 60
	rig.WriteFile(t, export+strings.Repeat("/d", depth)+"/f", "deep")
	addr := r.ServeDir(export).Addr
	for _, args := range [][]string{{":", dst}, {"--delete", r.Mkdir("empty") + "/", ":d"}} {
		got := r.Try(append([]string{"-D", "-a", addr, "rsync", "-an"}, args...)...)
		if calls := strings.Count(got.Stderr, " Twrite "); got.Code != 0 || calls == 0 || calls > depth/6 {
			t.Errorf("%q: exit code %d after %d calls", args, got.Code, calls)
		}
	}
	r.Run("-a", addr, "rsync", "-a", ":", dst)
	rig.SameTree(t, export, dst)
}

// BenchmarkSSH sets `lbfs rsync -az --delete` against rsync on the home link. The times are the least of the rounds.
func BenchmarkSSH(b *testing.B) {
	for _, c := range races {
		for _, way := range directions {
			b.Run(fmt.Sprint(c.name, "/", way.name), func(b *testing.B) {
				k := newTrack(b)
				ours, theirs := cost{time: math.MaxInt64}, cost{time: math.MaxInt64}
				keepBest := func(best *cost, now cost) { *best = cost{now.bytes, min(best.time, now.time)} }
				for b.Loop() {
					keepBest(&ours, k.run([]string{k.Bin, "rsync"}, c, way.push, rig.Home))
					keepBest(&theirs, k.run([]string{"rsync"}, c, way.push, rig.Home))
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(float64(ours.bytes), "B-lbfs")
				b.ReportMetric(float64(theirs.bytes), "B-rsync")
				b.ReportMetric(ours.time.Seconds(), "s-lbfs")
				b.ReportMetric(theirs.time.Seconds(), "s-rsync")
			})
		}
	}
}
