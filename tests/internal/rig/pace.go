package rig

// Most tests wait for a link or a timeout, so many run at once. But leases and
// timeouts go by the clock, and a test that gets no processor for seconds
// fails. So a test starts only when the machine has one to spare.

import (
	"fmt"
	"os"
	"runtime"
	"sync"
	"time"
)

const (
	alwaysAdmitted = 2 // tests of one process, however busy the machine is
	longestQueue   = 10 * time.Second
)

var admission struct {
	queue sync.Mutex // held by the test that is next; taken before mu

	mu      sync.Mutex
	running map[T]bool // guarded by mu
}

// admit returns when t may start.
func admit(t T) {
	if known, _ := countRunning(t); known {
		return
	}
	admission.queue.Lock()
	defer admission.queue.Unlock()
	for begun := time.Now(); time.Since(begun) < longestQueue; {
		if _, running := countRunning(t); running < alwaysAdmitted || !isBusy() {
			break
		}
	}
	setRunning(t, true)
	t.Cleanup(func() { setRunning(t, false) })
}

func countRunning(t T) (includesT bool, count int) {
	admission.mu.Lock()
	defer admission.mu.Unlock()
	return admission.running[t], len(admission.running)
}

func setRunning(t T, running bool) {
	admission.mu.Lock()
	defer admission.mu.Unlock()
	if admission.running == nil {
		admission.running = map[T]bool{}
	}
	admission.running[t] = true
	if !running {
		delete(admission.running, t)
	}
}

// isBusy watches for a moment whether more than two threads want each processor.
func isBusy() bool {
	const samples = 10
	total := 0
	for range samples {
		time.Sleep(10 * time.Millisecond)
		text, _ := os.ReadFile("/proc/loadavg") // without it, the machine counts as idle
		var average float64
		var runnable int
		_, _ = fmt.Sscanf(string(text), "%f %f %f %d/", &average, &average, &average, &runnable)
		total += runnable - 1 // for this thread
	}
	return total > 2*runtime.NumCPU()*samples
}
