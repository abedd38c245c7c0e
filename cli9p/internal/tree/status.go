//go:build linux

package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxListed bounds the changes and the troubles that are reported one by one.
const maxListed = 400

var errStranded = errors.New("the cache has unsent changes for another export, or that it cannot read, and keeps them; " +
	"if this export has taken that one's place, mount it with --adopt-unsent")

// A Trouble is a change that the server does not have as it was made.
type Trouble struct {
	Path string
	Err  error
}

// troubles is guarded by Tree.mu.
type troubles struct {
	conflicts int64     // that this client has run into
	list      []Trouble // since the last Sync
	count     int       // of those, listed or not
}

func (tr *troubles) add(path string, err error) {
	tr.count++
	if len(tr.list) < maxListed {
		tr.list = append(tr.list, Trouble{path, err})
	}
}

func (t *Tree) noteConflict(e *changelog.Entry, remark record.Outcome) {
	whose := "another client's version"
	if remark.SetAside {
		whose = "this client's version"
	}
	t.troubles.conflicts++
	t.logger.Warn("conflict: "+whose+" lost, and is kept on the server; see lbfs conflicts", "path", "/"+e.Path(), "id", remark.Conflict)
	if e.Late {
		t.troubles.add(e.Path(), fmt.Errorf("%s lost, and is kept as conflict %s", whose, remark.Conflict))
	}
}

// Status is how the cache stands.
type Status struct {
	Connected, Extended bool
	Problem             error
	Offline             bool // it goes on without the server
	WritesBehind        bool // it was asked to, and the server allows it

	Unsent               changelog.Summary
	Stranded             []string // as changelog.Log.Strays has them
	Conflicts            int64
	Cached, Dirty, Limit int64

	WireSent, WireReceived, RawSent, RawReceived int64
}

// Status returns that, without asking the server.
func (t *Tree) Status() Status {
	n := &t.session.Counters
	s := Status{
		Problem: t.session.Problem(), Connected: t.session.Connected(), Extended: t.session.Extended(),
		WritesBehind: t.cfg.WriteBehind && t.session.Revision() >= 2, Unsent: t.log.Summarize(maxListed),
		WireSent: n.WireSent.Load(), WireReceived: n.WireReceived.Load(), RawSent: n.RawSent.Load(), RawReceived: n.RawReceived.Load(),
	}
	s.Offline = t.cfg.Offline
	s.Stranded = t.log.Strays()
	s.Cached, s.Dirty, s.Limit = t.store.Usage()
	t.mu.Lock()
	defer t.mu.Unlock()
	s.Conflicts = t.troubles.conflicts
	return s
}

// Sync returns when the server has, on its disk, all that was written before. It
// returns the first few of the changes that are parked, or have lost a conflict
// since the last Sync, and how many there are.
func (t *Tree) Sync(ctx context.Context) (listed []Trouble, count int, _ error) {
	t.logOpenDrafts()
	began := time.Now()
	if err := t.drain(ctx, func(ctx context.Context) error { return t.checkStillAway(ctx, began) }); err != nil {
		return nil, 0, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	listed, count = t.troubles.list, t.troubles.count
	t.troubles.list = nil
	t.troubles.count = 0
	unsent := t.log.Summarize(maxListed)
	for _, u := range unsent.Listed {
		if u.Err != nil {
			listed = append(listed, Trouble{u.Path, fmt.Errorf("not sent, and kept in the cache: %w", u.Err)})
		}
	}
	if len(t.log.Strays()) > 0 {
		listed = append(listed, Trouble{"", errStranded})
		count++
	}
	return listed, count + unsent.Parked, nil
}

// drain tries all of the log once more, and waits until that has gone or is parked, or check fails.
func (t *Tree) drain(ctx context.Context, check func(context.Context) error) error {
	t.log.Retry()
	return t.whileServerIsThere(ctx, check, func(ctx context.Context) error {
		return t.settle(ctx, func(*changelog.Change) bool { return true })
	})
}

// checkAway fails once the server has been away for as long as calls wait for it.
func (t *Tree) checkAway(ctx context.Context) error {
	_, err := t.session.Conn(ctx)
	return err
}

// checkStillAway is checkAway for a wait that began then. Offline, where calls
// do not wait, the server gets its time from then on: the network may just have come back.
func (t *Tree) checkStillAway(ctx context.Context, began time.Time) error {
	err := t.checkAway(ctx)
	if t.cfg.Offline && time.Since(began) < cmp.Or(t.cfg.Options.Timeout, session.DefaultTimeout) && !errors.Is(t.session.Problem(), session.ErrUnfit) {
		return nil
	}
	return err
}

// whileServerIsThere runs job, and ends it if check, which is called now and then, fails.
func (t *Tree) whileServerIsThere(ctx context.Context, check, job func(context.Context) error) error {
	watched, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cancel(nil)
	defer context.AfterFunc(ctx, func() { cancel(ctx.Err()) })()
	go func() {
		for sleep(watched, 20*time.Millisecond) == nil {
			if err := check(watched); err != nil {
				cancel(err)
			}
		}
	}()
	if job(watched) != nil {
		return context.Cause(watched)
	}
	return nil
}

// Discard gives up an unsent change, and the later ones that rest on it.
func (t *Tree) Discard(number uint64) (err error) {
	t.discard(func() (gone []*changelog.Entry) {
		gone, err = t.log.Discard(number)
		return gone
	})
	return err
}

// discard takes the entries out of the view that drop, which runs under t.mu, has taken out of the log. It takes t.mu.
func (t *Tree) discard(drop func() []*changelog.Entry) {
	t.mu.Lock()
	gone := drop()
	doomed := map[*file][]*draft.Draft{}
	for _, e := range gone {
		if e.Draft != nil {
			f := nodeIn(e.File).file
			doomed[f] = append(doomed[f], e.Draft)
			f.timesReplaced++ // so that nothing more is written over those
		}
	}
	stale := t.rebuild(gone)
	t.mu.Unlock()
	for f, drafts := range doomed {
		f.discard(drafts)
	}
	t.watching().Drop(stale)
}

// discard drops drafts that have left the log unsent, and what is being written over them. It takes f.io and t.mu.
func (f *file) discard(drafts []*draft.Draft) {
	f.io.Lock()
	defer f.io.Unlock()
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	if f.writing != nil {
		drafts = append(drafts, f.writing.Draft)
	}
	f.takeOff(func(d *draft.Draft) bool { return slices.Contains(drafts, d) })
	f.version++
	f.concede()
	f.rest()
}
