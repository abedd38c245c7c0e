//go:build linux

package fusefs

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// routine is the signals that programs get in the course of their work. Go's
// runtime sends itself SIGURG all the time, and does not expect close to fail for it.
const routine = 1<<(unix.SIGURG-1) | 1<<(unix.SIGPROF-1) | 1<<(unix.SIGCHLD-1) | 1<<(unix.SIGWINCH-1)

const stopping = 1<<(unix.SIGKILL-1) | 1<<(unix.SIGINT-1) | 1<<(unix.SIGTERM-1) | 1<<(unix.SIGHUP-1) | 1<<(unix.SIGQUIT-1)

// A request is the context of one call from the kernel. Calls on a local disk
// are not interrupted, so it ends only for a signal that stops the caller, or
// for any but a routine one when the call has been stuck for a while.
type request struct {
	context.Context
	interrupted <-chan struct{}
	pid         uint32
	eager       bool // any signal but a routine one ends it at once

	once     sync.Once
	done     chan struct{} // made when something first waits
	finished chan struct{}
}

func newRequest(interrupted <-chan struct{}, pid uint32) *request {
	return &request{Context: context.Background(), interrupted: interrupted, pid: pid}
}

func (r *request) Done() <-chan struct{} {
	r.once.Do(func() {
		r.done, r.finished = make(chan struct{}), make(chan struct{})
		go r.watch()
	})
	return r.done
}

func (r *request) Err() error {
	select {
	case <-r.Done():
		return context.Canceled
	default:
		return nil
	}
}

// finish must be called when the call returns.
func (r *request) finish() {
	if r.once.Do(func() {}); r.finished != nil {
		close(r.finished)
	}
}

// watch looks at the caller's signals, since the kernel reports only the first and does not say which.
func (r *request) watch() {
	select {
	case <-r.finished:
		return
	case <-r.interrupted:
	}
	const stuck = time.Second
	for began := time.Now(); ; {
		pending := pendingSignals(r.pid)
		if pending&stopping != 0 || pending&^routine != 0 && (r.eager || time.Since(began) > stuck) {
			close(r.done)
			return
		}
		select {
		case <-r.finished:
			return
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// pendingSignals returns a thread's as a bit set. For a thread that cannot be
// seen, as from another PID namespace, it returns one that is neither routine nor stopping.
func pendingSignals(pid uint32) (pending uint64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 1 << (unix.SIGUSR1 - 1)
	}
	var blocked uint64
	for line := range strings.Lines(string(text)) {
		field, value, _ := strings.Cut(line, ":")
		set, _ := strconv.ParseUint(strings.TrimSpace(value), 16, 64)
		switch field {
		case "SigPnd", "ShdPnd":
			pending |= set
		case "SigBlk":
			blocked = set
		}
	}
	return pending &^ blocked
}
