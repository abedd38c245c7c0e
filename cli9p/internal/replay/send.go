//go:build linux

package replay

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var (
	errNotMade   = errors.New("the server has not made that change")
	errUnknown   = errors.New("the server cannot say whether it has made that change")
	errForgotten = errors.New("the server no longer knows whether it has made that change")
)

// An attempt is one flight's way to the server and back.
type attempt struct {
	*Replayer
	flight *changelog.Flight
	layout *layout
	batch  *batch    // nil for an inquiry
	began  time.Time // when the first bytes were sent; zero if none were
}

func (r *Replayer) fly(ctx context.Context, f *changelog.Flight, single bool) {
	a := &attempt{Replayer: r, flight: f}
	land := r.owner.Departing(f)
	var outcome *Outcome
	var err error
	if f.Departure == nil {
		outcome, err = a.send(ctx, single)
	} else {
		outcome, err = a.inquire(ctx, nil)
	}
	land(outcome)
	if err == nil {
		return
	}
	if ctx.Err() != nil {
		err = session.ErrAway
	} else if !errors.Is(err, session.ErrAway) { // asking again at once would not help
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
	r.log.Doubt(f, err)
}

// isRefusal reports whether err means that nothing was changed.
func isRefusal(err error) bool {
	_, refused := errors.AsType[*record.Error](err)
	_, unreadable := errors.AsType[*transfer.ReadError](err)
	return (refused || unreadable) && !errors.Is(err, session.ErrAway)
}

// send fails only if the outcome is not known.
func (a *attempt) send(ctx context.Context, single bool) (*Outcome, error) {
	a.log.Verify(a.flight)
	a.batch = newBatch(a.flight)
	a.layout = a.batch.layout
	shelf := a.store.Shelf()
	defer shelf.Close()
	a.fill(ctx, shelf)
	if len(a.batch.record.Steps) == 0 {
		return a.settle(ctx, &record.BatchReply{}), nil
	}
	err := a.checkRoom(ctx, single)
	if err == nil {
		err = a.transmit(ctx, single, shelf)
	}
	switch {
	case err == nil:
		return a.settle(ctx, &a.batch.record.Reply), nil
	case ctx.Err() != nil || errors.Is(err, session.ErrAway):
		return nil, err
	case isRefusal(err) || a.flight.Departure == nil:
		return a.refuseAll(err), nil
	}
	return a.inquire(ctx, err)
}

// checkRoom asks before bytes are sent again for which the server had no room.
func (a *attempt) checkRoom(ctx context.Context, single bool) error {
	first := a.flight.Groups[0][0]
	_, refusal := first.Refusals()
	if !IsNoRoom(refusal) || len(a.batch.writes) == 0 {
		return nil
	}
	a.batch.locate(false)
	room := &record.Room{File: a.batch.record.Files[0].Ref, Tmp: first.Tmp}
	for _, w := range a.batch.writes {
		room.Bytes += record.Total(w.step.Extents)
	}
	var err error
	if single {
		err = a.checkRoomByStatFS(ctx, room)
	} else {
		err = a.session.Call(ctx, lbfsproto.Urgent, room)
	}
	if isRefusal(err) && !IsNoRoom(err) { // the write will say what is wrong
		return nil
	}
	return err
}

// IsNoRoom reports whether the server has refused a change for want of space.
func IsNoRoom(err error) bool { return errors.Is(err, linux.ENOSPC) || errors.Is(err, linux.EDQUOT) }

// transmit notes the departure, sends the bytes and commits.
func (a *attempt) transmit(ctx context.Context, single bool, have transfer.Holdings) error {
	b := a.batch
	seq, err := a.session.Reserve()
	if err != nil {
		return err
	}
	b.record.Seq = seq
	bundle := &transfer.Bundle{Session: a.session, Tmp: record.Tmp(seq), Have: have}
	for _, w := range b.writes {
		if len(w.content.Extents) > 0 {
			bundle.Files = append(bundle.Files, &w.content)
		}
	}
	// The bytes of a group that goes alone stay on the server for its next try.
	var kept record.Tmp
	if first := a.flight.Groups[0][0]; len(a.flight.Groups) == 1 && len(bundle.Files) > 0 {
		if first.Tmp != 0 {
			bundle.Tmp = first.Tmp
		}
		kept = bundle.Tmp
	}
	b.record.Tmp = bundle.Tmp
	bundle.Polite = slices.ContainsFunc(a.flight.Groups, func(g changelog.Group) bool { return g[0].Late })
	a.log.Depart(a.flight, changelog.Departure{Seq: seq, Single: single, Slots: b.slots}, kept)
	var securing sync.WaitGroup
	securing.Go(func() { a.log.Secure(a.flight) })
	defer securing.Wait()

	a.began = time.Now()
	if single {
		return a.transmitSingle(ctx, bundle, securing.Wait)
	}
	err = a.transmitBatch(ctx, bundle, securing.Wait)
	failed := isRefusal(err) || slices.ContainsFunc(b.record.Reply.Outcomes, func(o record.Outcome) bool { return o.Errno != 0 })
	if failed && kept == 0 && len(bundle.Files) > 0 {
		a.dropTmp(ctx, bundle.Tmp)
	}
	return err
}

// transmitBatch calls secure before the commit leaves.
func (a *attempt) transmitBatch(ctx context.Context, bundle *transfer.Bundle, secure func()) error {
	b := a.batch
	mayGuess := true
	guessed := false
	var committing time.Time
	bundle.Commit = func(sums []record.Sum) []record.Record {
		secure()
		committing = time.Now()
		guessed = b.locate(mayGuess)
		b.record.Sum = record.SumWrites(sums)
		return []record.Record{&b.record}
	}
	err := bundle.Run(ctx)
	if !committing.IsZero() {
		a.pace.note(a.flight.NameBytes, time.Since(committing))
	}
	if guessed && errors.Is(err, linux.ESTALE) {
		mayGuess = false
		return bundle.Recommit(ctx)
	}
	return err
}

// inquire finds out what became of a flight that has departed. If it was not
// made, it is refused for cause, or if that is nil, sent again.
func (a *attempt) inquire(ctx context.Context, cause error) (*Outcome, error) {
	d := a.flight.Departure
	a.batch = nil
	a.layout = newLayout(a.flight)
	a.layout.slots = d.Slots
	r := &record.Batch{Once: record.Once{Seq: d.Seq}, Inquire: true}
	var err error
	switch {
	case !a.log.CanAsk(d) || !a.session.Extended():
		err = errUnknown
	case d.Single:
		err = a.inquireSingle(ctx, &r.Reply)
	case a.session.Revision() < 2:
		err = errUnknown
	default:
		err = a.session.Call(ctx, lbfsproto.Urgent, r)
	}
	switch {
	case err == nil:
		return a.settle(ctx, &r.Reply), nil
	case errors.Is(err, linux.ENOMSG):
		err = errNotMade
	case errors.Is(err, linux.EALREADY):
		err = errForgotten
	case isRefusal(err):
		err = errUnknown
	case !errors.Is(err, errNotMade) && !errors.Is(err, errUnknown):
		return nil, err
	}
	if cause != nil {
		return a.refuseAll(cause), nil
	}
	return a.again(err), nil
}
