//go:build linux

package fusefs

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// routine is the signals that programs get in the course of their work. Go's
// runtime sends itself SIGURG all the time, and does not expect a wait for a lock to end for it.
const routine signals = 1<<(unix.SIGURG-1) | 1<<(unix.SIGPROF-1) | 1<<(unix.SIGCHLD-1) | 1<<(unix.SIGWINCH-1)

// A request is the context of one call from the kernel. Calls on a local disk
// are not interrupted, so it ends only for a signal that ends the caller.
type request struct {
	context.Context
	interrupted <-chan struct{}
	pid         uint32
	eager       bool // any signal but a routine one ends it, as it does a wait for a local lock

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
	r.once.Do(func() {})
	if r.finished != nil {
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
	for {
		pending, fatal, visible := pendingSignals(r.pid)
		if fatal != 0 || r.eager && (pending&^routine != 0 || !visible) {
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
