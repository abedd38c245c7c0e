//go:build linux

package calls

import (
	"strings"

	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// An admission is a record's right to the folders that it is about.
type admission struct {
	visit *lease.Visit
	sole  bool // the reply tells of a delegation, or of a file that may be under one by another name
}

// admit waits until no other client has a delegation on what r is about. None
// is granted until leave is called. The caller must hold no worker and no lock.
func (c *call) admit(r record.Record) (leave func(), err error) {
	switch r.(type) {
	case *record.Renew: // it is no progress
		return func() {}, nil
	case *record.Batch:
		c.visit = c.s.visitor.BeginBatch()
	default:
		c.visit = c.s.visitor.Begin()
	}
	targets := c.targetsOf(r)
	_, locks := r.(*record.Lock) // a lock stays, so its folder must be known for sure
	if len(targets) == 0 || !locks && c.visit.Guess(nil, c.guess(targets)) {
		return c.leave, nil
	}
	err = c.visit.Admit(c.ctx, func() (lease.Needs, error) {
		s := c.Survey()
		err := c.work(c.ctx, func() error {
			for i := range targets {
				c.survey(s, &targets[i])
			}
			return nil
		})
		return s.Needs, err
	})
	if err != nil {
		c.visit.End()
		return nil, err
	}
	return c.leave, nil
}

func (c *call) leave() {
	if c.sole {
		_ = c.s.holder.AwaitCallbacks(c.ctx) // a call that is cancelled has no reply
	}
	c.visit.End()
}

// guess returns the paths of the folders that the targets seem to be in, without asking the disk.
func (c *call) guess(targets []target) (folders []string) {
	if c.bound != nil {
		return nil
	}
	for _, t := range targets {
		at := c.Full(t.ref.Path)
		if t.want == wantEntries {
			folders = append(folders, at)
		}
		walks := t.ref.ID == record.ID{} && t.ref.Pin == 0
		for inHome := t.want == wantFile; (inHome || walks) && len(at) > len(c.Prefix); inHome = false {
			at = at[:max(0, strings.LastIndexByte(at, '/'))]
			folders = append(folders, at)
		}
	}
	return folders
}

// offer reports whether the session has a delegation on a folder that it has just been given a lease on.
func (c *call) offer(d folder) bool {
	sole := c.s.holder.Offer(d.id.Ino)
	c.sole = c.sole || sole
	return sole
}

func (c *call) delegate(r *record.Delegate) (err error) {
	if c.s.holder == nil || c.ReadOnly {
		return nil
	}
	if err := c.s.holder.OptIn(); err != nil {
		c.Log.Warn("cannot record a client, so granting it no delegations", "err", err)
		return nil
	}
	r.Reply.Granted, err = c.s.holder.Delegate(c.ctx, r.Folders)
	return err
}

func (s *session) release(r *record.Release) {
	if s.holder == nil || r.Session != s.id {
		return
	}
	s.holder.Release(r.Event, r.Folders)
	if r.CaughtUp {
		s.holder.CaughtUp()
	}
}
