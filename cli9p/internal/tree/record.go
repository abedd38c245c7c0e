//go:build linux

package tree

// What lets a draft outlive the process: its record in the cache folder, and
// the number under which the server carries it out once.

import (
	"context"
	"errors"
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// recordAll records the closed drafts that are new, or all of them if durable is set.
func (f *file) recordAll(durable bool) {
	f.t.mu.Lock()
	drafts := slices.DeleteFunc(f.closed(), func(d *draft) bool { return d.recorded && !durable })
	f.t.mu.Unlock()
	for _, d := range drafts {
		_ = f.record(d, durable) // it has been logged
	}
}

// record brings d's record up to date. It returns an error only if d has no number.
func (f *file) record(d *draft, durable bool) error {
	d.recording.Lock()
	defer d.recording.Unlock()
	if err := f.number(d); err != nil {
		return err
	}
	if err := f.writeRecord(d, durable); err != nil {
		f.t.log.Error("cannot record an unsent save, which a crash would now lose", "file", d.DataFile(), "err", err)
	}
	return nil
}

// number gives d a number, unless it has one. It needs d.recording.
func (f *file) number(d *draft) (err error) {
	if d.Seq == 0 && !d.dropped {
		if d.Seq, err = f.t.session.Reserve(); err != nil {
			f.t.log.Error("cannot number a save", "err", err)
		}
	}
	return err
}

// writeRecord needs d.recording.
func (f *file) writeRecord(d *draft, durable bool) error {
	t := f.t
	t.mu.Lock()
	save, removed := d.Save, f.removed
	save.Export, save.Path, save.Base, d.recorded = t.Root.id, []byte(f.path()), f.origin, true
	if t.mu.Unlock(); removed || d.dropped {
		return nil
	}
	return d.Record(save, durable)
}

func (d *draft) seq() uint64 {
	d.recording.Lock()
	defer d.recording.Unlock()
	return d.Seq
}

// suspect sees to it that d replaces nothing, but is kept as a conflict. Only the sender calls it.
func (d *draft) suspect() {
	d.recording.Lock()
	defer d.recording.Unlock()
	d.Suspect = true
}

// drop discards a draft that has been taken off its file.
func (t *Tree) drop(d *draft) {
	d.recording.Lock()
	defer d.recording.Unlock()
	if !d.dropped {
		d.dropped = true
		d.Discard()
		t.session.Settle(d.Seq)
	}
}

var errNotMade = errors.New("the server has not made that commit")

// inquire returns the answer that d's commit had, or errNotMade. It sends a
// commit that cannot succeed, except as a repeat. Only the sender calls it.
func (f *file) inquire(ctx context.Context, d *draft) (*record.CommitTmp, error) {
	if !d.tried {
		return nil, errNotMade
	}
	t := f.t
	seq := d.seq()
	t.mu.Lock()
	r := &record.CommitTmp{Once: record.Once{Seq: seq}, Tmp: record.Tmp(seq), File: f.ref(), Base: never, Locked: t.info.Session + 1}
	possible := seq != 0 && t.info.TermMS > 0 // a plain server cannot say
	if t.mu.Unlock(); !possible {
		return nil, errNotMade
	}
	err := t.session.Call(ctx, lbfsproto.Urgent, r)
	// The server's memory for changes can be too full only for one that it does not have.
	if refusal, ok := errors.AsType[*record.Error](err); ok && (refusal.Errno == linux.ENOLCK || refusal.Errno == linux.ENOBUFS) {
		return nil, errNotMade
	}
	return r, err
}

// renumber gives d a new number, under which the server has not seen it. Only the sender calls it.
func (f *file) renumber(d *draft) error {
	s := f.t.session
	d.recording.Lock()
	defer d.recording.Unlock()
	seq, err := s.Reserve()
	if err != nil {
		return err
	}
	seq, d.Seq = d.Seq, seq
	if err = f.writeRecord(d, true); err != nil || d.dropped {
		seq, d.Seq = d.Seq, seq
	}
	s.Settle(seq)
	return err
}

// keepUp renumbers the drafts that have been refused for so long that they
// would make the server refuse all else.
func (f *file) keepUp() {
	t := f.t
	t.mu.Lock()
	drafts := f.closed()
	t.mu.Unlock()
	for _, d := range drafts {
		if seq := d.seq(); seq == 0 || !t.session.Lags(seq) {
			continue
		}
		if _, err := f.inquire(t.ctx, d); !errors.Is(err, errNotMade) || f.renumber(d) != nil {
			return
		}
	}
}
