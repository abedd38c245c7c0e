//go:build linux

package main

import (
	"context"
	"errors"
	"log"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const (
	waveSize = 22
	stagger  = 400 * time.Millisecond // between the starts in a wave, where each job is at its busiest
)

// waves deals jobs into sets that are measured together. Only patient systems
// on slow links share the machine, and the long jobs go with one another.
func waves(jobs []job) (all [][]job) {
	var long, short, untimed []job
	for _, j := range jobs {
		switch {
		case !j.system.patient || j.group == speed:
			all = append(all, []job{j})
		case !j.timed():
			untimed = append(untimed, j)
		case j.work.long && j.system != noReuse || j.group == paper:
			long = append(long, j)
		default:
			short = append(short, j)
		}
	}
	slices.Reverse(long) // the paper's are the longest, and so start first
	all = slices.AppendSeq(all, slices.Chunk(untimed, waveSize))
	return slices.AppendSeq(all, slices.Chunk(append(long, short...), waveSize))
}

// runAll returns the results of the jobs that were right. The others fail t,
// unless they only lack a program.
func (l *lab) runAll(ctx context.Context, t rig.T, jobs []job) results {
	measured, setup := results{}, describeSetup()
	for _, wave := range waves(jobs) {
		if ctx.Err() != nil {
			t.Errorf("interrupted")
			break
		}
		res, errs := l.runWave(wave)
		for i, j := range wave {
			switch err := errs[i]; {
			case errors.Is(err, rig.ErrSkipped):
				log.Printf("%v: %v", j, err)
			case err != nil:
				log.Printf("%v: failed", j)
				t.Errorf("%v: %v", j, err)
			default:
				r := res[i]
				if !j.timed() {
					r.Seconds = 0
				}
				log.Printf("%-28v %8s up %8s down %5d round trips %8s, returned after %8s",
					j, showBytes(r.Up), showBytes(r.Down), r.RoundTrips, showSeconds(r.Seconds), showSeconds(r.Returned))
				r.Setup = setup
				measured[key(j.work, j.system)] = r
			}
		}
	}
	return measured
}

// runWave keeps the setting up and checking of jobs apart from their measured steps.
func (l *lab) runWave(wave []job) ([]result, []error) {
	res, errs := make([]result, len(wave)), make([]error, len(wave))
	var prepared, performed, ended sync.WaitGroup
	prepared.Add(len(wave))
	performed.Add(len(wave))
	flush := sync.OnceFunc(l.flush)
	for i, j := range wave {
		ready, done := sync.OnceFunc(prepared.Done), sync.OnceFunc(performed.Done)
		ended.Go(func() {
			errs[i] = rig.Run(func(t rig.T) {
				defer done()
				defer ready()
				res[i] = l.measure(t, j, j.shape(), func() {
					ready()
					prepared.Wait()
					flush()
					time.Sleep(time.Duration(i) * stagger)
				}, func() {
					done()
					performed.Wait()
				})
			})
		})
	}
	ended.Wait()
	return res, errs
}

// flush writes out what setting up has left, which would delay a commit's fsync.
func (l *lab) flush() {
	if fd, err := unix.Open(l.dir, unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Syncfs(fd) // at worst a time is longer
		unix.Close(fd)
	}
}
