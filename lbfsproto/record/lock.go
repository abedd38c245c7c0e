package record

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// LockKind says which of the server's two kinds of lock is meant.
type LockKind uint8

// The kinds of lock.
const (
	LockRange LockKind = iota // as by fcntl
	LockFile                  // as by flock
	LockBoth                  // as by Tlock, which does not say: LockRange, and LockFile too if the range is everything
)

// A LockSpec is a lock on a range of a file.
type LockSpec struct {
	Type       p9.LockType
	Start, Len int64 // a Len of zero reaches past any end
}

func (l *LockSpec) code(c *codec.Coder) {
	enum(c, &l.Type, p9.Unlock)
	num(c, &l.Start)
	num(c, &l.Len)
}

// Lock takes, tests or releases a lock. It never waits. A lock lasts until it
// is released or its session ends.
type Lock struct {
	File  Ref
	Owner uint64 // within the session
	Kind  LockKind
	LockSpec
	Test  bool // only ask whether it could be taken
	Reply struct {
		Blocker *LockSpec // nil on success
		File    Attr      // as of then; a pin moves to these contents
	}
}

func (*Lock) kind() kind { return kindLock }

func (r *Lock) request(c *codec.Coder) {
	r.File.code(c)
	num(c, &r.Owner)
	enum(c, &r.Kind, LockBoth)
	r.code(c)
	flags(c, &r.Test)
}

func (r *Lock) reply(c *codec.Coder) {
	optional(c, &r.Reply.Blocker, (*LockSpec).code)
	r.Reply.File.code(c)
}
