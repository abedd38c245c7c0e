//go:build linux

package fsys

// Plain requests wait for the holders of delegations, as records do.

import (
	"cmp"
	"context"
	"path"

	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// A need is what a request does with the file of a fid.
type need struct {
	*fid
	onlyAttributes bool   // it reads nothing else
	name           bool   // it takes the file's own name away
	entry          string // it removes, replaces or moves this entry of the folder
	lock           bool   // it takes a lock, which stays, so that the file's folder must be known for sure
}

// visit waits until no caching client holds back changes in what the request
// needs. None is allowed to until the visit's End.
func (f *file) visit(needs ...need) (*lease.Visit, error) {
	v := f.a.peer.visitor.Begin()
	guess := make([]uint64, 0, 4)
	for _, n := range needs {
		if n.name || !n.kind.IsDir() {
			guess = append(guess, n.home)
		}
		if n.kind.IsDir() && !n.onlyAttributes {
			guess = append(guess, n.id.Ino)
		}
	}
	if !needs[0].lock && v.Guess(guess, nil) {
		return v, nil
	}
	err := v.Admit(f.ctx, func() (lease.Needs, error) {
		s := f.a.Survey()
		for _, n := range needs {
			if err := n.use(func(fd host.FD) error { return n.survey(s, fd) }); err != nil {
				return s.Needs, err
			}
		}
		return s.Needs, nil
	})
	if err != nil {
		v.End()
		return nil, err
	}
	return v, nil
}

func (n need) survey(s *core.Survey, fd host.FD) error {
	a, err := n.a.Tree.Stat(fd)
	if err != nil {
		return err
	}
	if n.onlyAttributes {
		s.Show(&a)
	} else {
		s.Take(&a)
	}
	if n.name || !a.Mode.IsDir() {
		s.Home(fd, &a)
	}
	if n.entry != "" {
		s.TakeEntry(fd, n.entry)
	}
	return nil
}

// read is get for an op that needs the file.
func read[T any](f *file, op func(host.FD) (T, error)) (result T, _ error) {
	v, err := f.visit(need{fid: f.fid})
	if err != nil {
		return result, err
	}
	defer v.End()
	return get(f, op)
}

// confine returns an attach's scope, which is found by a walk like any other.
//
// An attach for records may be a holder's that is connecting again, and that
// others are waiting for. So it waits only if it has to, or cannot be that.
func (e *Export) confine(ctx context.Context, p srv.Peer, aname string, forRecords bool) (*core.Scope, error) {
	find := func() (*core.Scope, error) {
		return e.core.Confine(cmp.Or(p.Grant.ID, p.Grant.Name), p.Grant.Subtree, aname, p.Grant.ReadOnly)
	}
	prefix := path.Join(path.Clean("/"+p.Grant.Subtree), path.Clean("/"+aname))[1:]
	survey := func() (lease.Needs, error) {
		s := e.core.Survey()
		fd, _, _ := s.Walk(e.core.Tree.Root, prefix) // find gives the error
		fd.Close()
		return s.Needs, nil
	}
	visitor := e.core.Leases.NewClient(record.ClientID{})
	visitor.SetConnected(false) // so that it uses the folders on the way only while it walks
	v := visitor.Begin()
	defer v.End()
	if v.Guess(nil, nil) {
		return find()
	}
	if forRecords {
		if !e.calls.HasHolderAt(prefix) {
			if err := v.AdmitUnknown(ctx, survey); err != nil {
				return nil, err
			}
		}
		if scope, err := find(); err == nil {
			return scope, nil
		}
	}
	if err := v.Admit(ctx, survey); err != nil {
		return nil, err
	}
	return find()
}
