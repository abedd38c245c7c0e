package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// A delegation is the sole right to a folder: to its entries, and to the
// attributes, contents and locks of the files in it. Its holder may keep changes
// there to itself for a while, since any other client's access first waits for
// it. These records need revision 2.

// Delegate asks for delegations on folders that the session has leases on. Once
// a session has sent one, even with no folders, it is also given a delegation
// with each lease on a folder that no other client has looked at: see Attr.Sole.
type Delegate struct {
	Folders []uint64 // by inode number
	Reply   struct{ Granted []uint64 }
}

func (*Delegate) kind() kind               { return kindDelegate }
func (r *Delegate) request(c *codec.Coder) { inodes(c, &r.Folders) }
func (r *Delegate) reply(c *codec.Coder)   { inodes(c, &r.Reply.Granted) }

// Release gives delegations back, and lets the clients that wait go on. The
// server must have all of the sender's changes and locks in those folders.
type Release struct {
	Session SessionID // in any other, the record does nothing
	Event   uint64    // the EventRecall or EventFlush that this answers, counted from 1; or zero
	Folders []uint64

	// CaughtUp says that nothing is unsent that was kept back in an earlier session.
	CaughtUp bool
	noReply
}

func (*Release) kind() kind { return kindRelease }

func (r *Release) request(c *codec.Coder) {
	num(c, &r.Session)
	num(c, &r.Event)
	flags(c, &r.CaughtUp)
	inodes(c, &r.Folders)
}

// inodes codes each number by its distance from the one before.
func inodes(c *codec.Coder, l *[]uint64) {
	var last uint64
	list(c, l, func(ino *uint64, c *codec.Coder) {
		step := int64(*ino - last)
		signed(c, &step)
		last += uint64(step)
		if c.Decoding {
			*ino = last
		}
	})
}
