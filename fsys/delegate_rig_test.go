//go:build linux

package fsys_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// A listener is a holder that acknowledges events and renews by itself, as a mount does.
type listener struct {
	*client
	stop func() // it goes silent

	mu    sync.Mutex
	heard []record.Event // guarded by mu
	next  int            // the first that owed has not looked at; guarded by mu
}

func (r *rig) listen(c *client) *listener {
	ctx, cancel := context.WithCancel(r.Context())
	var running sync.WaitGroup
	l := &listener{client: c}
	l.stop = func() {
		cancel()
		running.Wait()
	}
	r.Cleanup(l.stop)
	running.Go(func() {
		for l.turn(ctx) == nil {
		}
	})
	return l
}

// turn waits a second for events, and renews.
func (l *listener) turn(ctx context.Context) error {
	short, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	b, err := l.events.Take(short, l.seen.Load(), 1<<20)
	if err != nil && !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	events, _ := record.DecodeEvents(b)
	l.mu.Lock()
	l.heard = append(l.heard, events...)
	l.mu.Unlock()
	return l.call(ctx, &record.Renew{Acked: l.seen.Add(uint64(len(events)))})
}

// optedIn returns a holder that takes delegations, and does not listen.
func (r *rig) optedIn(id byte) *client {
	r.Helper()
	c := r.connect(srv.Grant{}, nil)
	hello := &record.Hello{Client: record.ClientID{id}, Leases: true}
	c.ok(hello, new(record.Delegate))
	c.info = hello.Reply
	return c
}

func (r *rig) keeper(id byte) *listener { return r.listen(r.optedIn(id)) }

func (l *listener) hasHeard(e record.Event) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Contains(l.heard, e)
}

// owed returns the next recall or flush and its number, which is zero if there is none yet.
func (l *listener) owed() (record.Event, uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.next < len(l.heard) {
		e := l.heard[l.next]
		l.next++
		if e.Kind == record.EventRecall || e.Kind == record.EventFlush {
			return e, uint64(l.next)
		}
	}
	return record.Event{}, 0
}

func (l *listener) awaitOwed() (e record.Event, number uint64) {
	l.Helper()
	eventually(l, "a recall or a flush", func() bool {
		e, number = l.owed()
		return number != 0
	})
	return e, number
}

func (l *listener) answer(e record.Event, number uint64) {
	l.Helper()
	release := &record.Release{Session: l.info.Session, Event: number}
	if e.Kind == record.EventRecall {
		release.Folders = []uint64{e.Ino}
	}
	l.ok(release)
}

// serve runs another client's access, and answers what that asks of l. It checks
// that the access waits for each answer, and returns what was asked.
func (l *listener) serve(access func() error) (asked []record.Event) {
	l.Helper()
	done := start(access)
	eventually(l, "the access", func() bool {
		if e, number := l.owed(); number != 0 {
			stillWaits(l.client, done)
			asked = append(asked, e)
			l.answer(e, number)
		}
		return len(done) > 0
	})
	must(l, <-done)
	return asked
}

func start(f func() error) chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}

func stillWaits(c *client, done chan error) {
	c.Helper()
	time.Sleep(20 * time.Millisecond)
	if len(done) > 0 {
		c.Fatal("it did not wait:", <-done)
	}
}

func (c *client) sends(records ...record.Record) func() error {
	return func() error { return c.call(c.Context(), records...) }
}

func (c *client) list(dir string) *record.List {
	c.Helper()
	l := &record.List{Dir: at(dir)}
	c.ok(l)
	return l
}

// take lists folders, which must come with delegations.
func (c *client) take(dirs ...string) {
	c.Helper()
	for _, dir := range dirs {
		if !c.list(dir).Reply.Dir.Sole {
			c.Fatalf("no delegation on %q", dir)
		}
	}
}

func (c *client) delegate(folders ...uint64) []uint64 {
	c.Helper()
	d := &record.Delegate{Folders: folders}
	c.ok(d)
	return d.Reply.Granted
}

func (r *rig) ino(name string) uint64 {
	r.Helper()
	var st syscall.Stat_t
	must(r, syscall.Lstat(r.path(name), &st))
	return st.Ino
}

func (r *rig) recall(name string) record.Event {
	return record.Event{Kind: record.EventRecall, Ino: r.ino(name)}
}

func (r *rig) flush(name string) record.Event {
	return record.Event{Kind: record.EventFlush, Ino: r.ino(name)}
}

// disconnect closes all that has been attached, walked to or opened since there were that many.
func (r *rig) disconnect(since int) {
	for _, f := range r.files[since:] {
		_ = f.Close() // the test may have done it
	}
	r.files = r.files[:since]
}
