//go:build linux

package calls

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys/internal/locks"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func (c *call) lock(r *record.Lock) error {
	h, err := c.file(&r.File)
	if err != nil {
		return err
	}
	defer h.release()
	r.Reply.Blocker, err = c.s.locks.Do(locks.Request{
		Owner:    locks.Owner{Ino: h.id.Ino, Kind: r.Kind, ID: r.Owner},
		LockSpec: r.LockSpec, File: h.fd, ReadOnly: c.ReadOnly, Test: r.Test, Visit: c.visit,
	})
	if err == nil {
		_, _ = c.Tree.Restat(h.fd, "") // another machine may have written under the lock; version meets any error
		r.Reply.File, err = c.version(h, r.Reply.Blocker == nil && !r.Test && r.Type != p9.Unlock)
	}
	return err
}
