//go:build linux

// Package replay sends the log of changes to the server, and settles each
// answer: a change is done, parked, or kept as a conflict.
//
// batch.go turns a flight into a record.Batch, send.go sends that, or has
// single.go do the same with the records of revision 1, and settle.go judges the
// reply. The package knows nothing of FUSE or of open files.
package replay

import (
	"context"
	"io"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// linger is how long a change that nobody waits for is left in the log, so that others can join it or cancel it.
const linger = 50 * time.Millisecond

// An Owner is the cache whose log is sent. Its methods are called from several
// goroutines, under no lock.
type Owner interface {
	// Departing is told of a flight before the server is. The function that it
	// returns is called once: with nil if the outcome is not known, and
	// otherwise it must pass the outcome's Verdicts and Reports to Log.Land.
	Departing(*changelog.Flight) (land func(*Outcome))

	// Resembles returns versions that what was written to a file may have been taken from.
	Resembles(*changelog.File) []record.Stamp

	// WasWritten reports whether somebody else is known to have written to a
	// file since its changes were made, even if its stamp does not show that.
	WasWritten(*changelog.File) bool

	// CanRemake reports whether all of a file is at hand, so that it can be made anew.
	CanRemake(*changelog.File) bool

	// Version returns all of the version that a group's writes made. If part of
	// what they lay over cannot be had, data is nil, and replaced says whether
	// that is because the server's file has other bytes there now.
	Version(context.Context, changelog.Group) (data io.ReaderAt, size int64, replaced bool)
}

// A Replayer sends one log. It has no state of its own that needs a lock: each
// flight belongs to one goroutine, and the log decides which may go at once.
type Replayer struct {
	log     *changelog.Log
	session *session.Session
	store   *store.Store
	owner   Owner
	pace    pace
	back    chan struct{} // has a value when the server has come back
}

// New returns a replayer, which sends nothing until Run.
func New(log *changelog.Log, s *session.Session, copies *store.Store, owner Owner) *Replayer {
	s.Reopen(log.InDoubt())
	return &Replayer{log: log, session: s, store: copies, owner: owner, back: make(chan struct{}, 1)}
}

// Reconnected says that the server can be reached again.
func (r *Replayer) Reconnected() {
	r.log.Retry()
	select {
	case r.back <- struct{}{}:
	default:
	}
}

// Run sends what comes into the log, until ctx ends. It returns when no flight is on its way.
func (r *Replayer) Run(ctx context.Context) {
	var flights sync.WaitGroup
	defer flights.Wait()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.log.Work():
		case <-r.back:
		case <-timer.C:
		}
		if wake := r.dispatch(ctx, &flights); !wake.IsZero() {
			timer.Reset(time.Until(wake))
		}
	}
}

// dispatch starts the flights that can go now, and returns when there may be more.
func (r *Replayer) dispatch(ctx context.Context, flights *sync.WaitGroup) time.Time {
	for ctx.Err() == nil {
		// Nothing departs while the server is away, so all can still be withdrawn or cancelled.
		if _, err := r.session.Conn(ctx); err != nil {
			if ctx.Err() == nil {
				r.log.GiveUp(err)
			}
			break
		}
		for _, tmp := range r.log.UnusedTmps() {
			flights.Go(func() { r.dropTmp(ctx, tmp) })
		}
		single := r.session.Revision() < 2
		f, wake := r.log.Take(changelog.TakeOptions{Single: single, Linger: linger, NameBytes: r.pace.limit()})
		if f == nil {
			return wake
		}
		flights.Go(func() { r.fly(ctx, f, single) })
	}
	return time.Time{}
}

func (r *Replayer) dropTmp(ctx context.Context, tmp record.Tmp) {
	_ = r.session.Call(ctx, lbfsproto.Urgent, &record.DropTmp{Tmp: tmp}) // else it expires
}
