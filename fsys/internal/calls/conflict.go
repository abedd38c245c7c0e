//go:build linux

package calls

import (
	"crypto/sha256"

	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func (c *call) keepConflict(path string, fill func(host.FD) error) (attic.ConflictID, error) {
	id, err := c.Conflicts.Keep(c.Full(path), fill)
	if err == nil {
		c.server.Conflicts.Add(1)
	}
	return id, err
}

func (c *call) conflicts(r *record.Conflicts) (err error) {
	r.Reply, err = c.Conflicts.List(c.Prefix, r.After, 128)
	return err
}

func (c *call) readConflict(r *record.ReadConflict) error {
	fd, err := c.Conflicts.Open(r.ID, c.Prefix)
	if err != nil {
		return err
	}
	defer fd.Close()
	r.Reply.Data, err = readUpTo(fd, make([]byte, record.MaxData), r.Off)
	r.Reply.Sum = sha256.Sum256(r.Reply.Data)
	return err
}

func (c *call) dropConflict(r *record.DropConflict) error {
	return c.doOnce(nil, 0, false, func(*once.Outcome) error { return c.Conflicts.Drop(r.ID, c.Prefix) })
}

func (c *call) emptyTrash() error {
	if err := c.Writable(); err != nil {
		return err
	}
	c.Trash.Empty(c.Prefix)
	return nil
}
