//go:build linux

package main

import (
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// quickLink is still slow enough to be compressed for, and to tell one flight from the next.
var quickLink = rig.Shape{Up: 10e6, Down: 20e6, RTT: 10 * time.Millisecond}

type budget struct {
	bytes      int64
	roundTrips int
}

// budgets are what lbfs may spend on each case, with room for other versions of
// the inputs and for the renewals of a lease. Where roundTrips is zero, a long
// transfer's acknowledgements would swamp the count.
var budgets = map[string]budget{
	"save":    {1000, 5},
	"insert":  {1000, 6},
	"refetch": {6000, 12},
	"join":    {1000, 6},
	"patch":   {16e3, 135},
	"untar":   {80e3, 220},
	"cold":    {350e3, 60},
	"warm":    {250, 4},
	"status":  {500, 6},
	"peek":    {12e3, 6},

	"relink-write":  {1.6e6, 0},
	"relink-read":   {2.3e6, 0},
	"sqlite-write":  {35e3, 30},
	"sqlite-read":   {70e3, 20},
	"reorder-write": {7000, 5},
	"reorder-read":  {100e3, 14},
	"regroup-write": {90e3, 12},
	"regroup-read":  {425e3, 0},
	"hunks-write":   {30e3, 200},
	"hunks-read":    {36e3, 40},
	"log-write":     {5000, 5},
	"log-read":      {7000, 10},
	"relabel-write": {35e3, 6},
	"relabel-read":  {720e3, 0},
	"trim-write":    {1000, 6},
	"trim-read":     {4000, 12},
	"replace-write": {2.12e6, 0},
	"replace-read":  {2.14e6, 0},
	"touch-write":   {36e3, 270},
	"touch-read":    {34e3, 60},

	"relink-shared":  {1.7e6, 0},
	"sqlite-shared":  {20e3, 20},
	"reorder-shared": {8000, 12},
	"regroup-shared": {100e3, 20},
	"relabel-shared": {39e3, 16},
	"relabel-again":  {39e3, 16},

	"word-write":  {2000, 8},
	"word-read":   {9000, 16},
	"word-shared": {3500, 12},
	"gzip-write":  {2000, 6},
	"gzip-read":   {9000, 16},

	"duplicate": {2000, 10},
	"scatter":   {480e3, 110},
	"sparse":    {1.2e6, 0},

	"document": {2500, 8},
	"zipped":   {6000, 8},
	"rebuild":  {32e3, 115},
	"release":  {72e3, 330},
}

func TestLBFSKeepsToItsBytesAndRoundTrips(t *testing.T) {
	jobs, err := choose("everyday,changes,rereads,deflated,unmoved,paper", "", "lbfs")
	must(t, err)
	guardAll(t, jobs, budgets)
}

// burstBudgets are those of write-behind, up to the end of `lbfs sync`. Batches
// leave while a program works, so its own slowness adds round trips.
var burstBudgets = map[string]budget{
	"patch-burst":  {12e3, 20},
	"untar-burst":  {60e3, 20},
	"clone":        {720e3, 0},
	"checkout":     {25e3, 30},
	"commit":       {120e3, 40},
	"copy":         {25e3, 40},
	"remove":       {4000, 20},
	"install":      {60e3, 50},
	"build":        {320e3, 0},
	"transactions": {20e3, 30},
	"modes":        {6000, 20},
	"together":     {65e3, 30},
	"duplicate":    {2000, 10},
}

func TestWriteBehindKeepsToItsBytesAndRoundTrips(t *testing.T) {
	jobs, err := choose("bursts", "", "behind")
	must(t, err)
	copies, err := choose("", "duplicate", "behind")
	must(t, err)
	guardAll(t, append(jobs, copies...), burstBudgets)
}

// One program alone would take two round trips for each of the 200 files.
func TestProgramsThatWriteAtOnceShareRoundTrips(t *testing.T) {
	jobs, err := choose("bursts", "together", "behind")
	must(t, err)
	jobs[0].system = lbfs
	guardAll(t, jobs, map[string]budget{"together": {120e3, 200}})
}

func guardAll(t *testing.T, jobs []job, limits map[string]budget) {
	if testing.Short() {
		t.Skip("mounts for each case")
	}
	rig.Need(t, rig.FUSE)
	l := newLab(t)
	var running errgroup.Group
	running.SetLimit(6)                       // they mostly wait
	for _, j := range slices.Backward(jobs) { // the longest first
		running.Go(func() error {
			t.Run(j.work.name, func(t *testing.T) { guard(t, l, j, limits[j.work.name]) })
			return nil
		})
	}
	must(t, running.Wait())
}

// guard takes the best of a few runs: a busy machine splits flights, which can only add to the counts.
func guard(t *testing.T, l *lab, j job, limit budget) {
	for range 3 {
		r := l.measure(t, j, quickLink, nil, nil)
		t.Logf("%d bytes, %d round trips", r.total(), r.RoundTrips)
		if t.Failed() || r.total() <= limit.bytes && (r.RoundTrips <= limit.roundTrips || limit.roundTrips == 0) {
			return
		}
	}
	t.Errorf("the budget is %d bytes and %d round trips", limit.bytes, limit.roundTrips)
}

func TestWithoutReuseAllOfAChangedFileMoves(t *testing.T) {
	const size = 300_000
	l, inputs := newLab(t), []*input{randomInput("noise", size)}
	const change = `{ echo; cat $IN/noise/data; } >data`
	for _, w := range []*workload{{act: change, writes: true}, {remote: change, act: `cksum data`}} {
		w.inputs, w.seed, w.warm = inputs, `cp $IN/noise/data .`, readAll
		if r := l.measure(t, job{changes, w, noReuse}, quickLink, nil, nil); r.total() < size {
			t.Errorf("%q took only %d bytes", w.act, r.total())
		}
	}
}
