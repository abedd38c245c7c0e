//go:build linux

package calls

import (
	"crypto/sha256"
	"errors"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// keepConflict keeps a version of about that size, and returns its ID. The path is from the export's root.
func (c *call) keepConflict(path string, size int64, fill func(host.FD) error) (string, error) {
	var id attic.ConflictID
	err := c.MakeRoom(func() (err error) {
		id, err = c.Conflicts.Keep(path, c.User, size, fill)
		return err
	})
	if err == nil {
		c.server.Conflicts.Add(1)
	}
	return id.String(), err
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
	if c.turn.Phase == once.Done {
		return nil
	}
	repeated := c.turn.Phase == once.Begun
	c.turn.Note(once.Outcome{Phase: once.Begun})
	_ = c.turn.Sync() // dropping a conflict must work on a full disk
	if err := c.Conflicts.Drop(r.ID, c.Prefix); err != nil && (!repeated || !errors.Is(err, linux.ENOENT)) {
		c.turn.Note(once.Outcome{})
		return err
	}
	c.turn.Note(once.Outcome{Phase: once.Done})
	return nil
}

func (c *call) emptyTrash() error {
	if err := c.Writable(); err != nil {
		return err
	}
	c.Trash.Empty(c.Prefix)
	return nil
}
