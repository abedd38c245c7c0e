package srv

import (
	"context"

	"github.com/hugelgupf/p9/p9"
)

// A Grant says what an authenticated client may reach. The zero Grant allows everything.
type Grant struct {
	ID       string // who the client is; what the server remembers of it is kept under this. If empty, Name stands in.
	Name     string // what logs call it
	Subtree  string // the slash-separated folder that confines it; attach names start there
	ReadOnly bool
}

// A Peer describes the client behind an attach.
type Peer struct {
	Aname  string
	UID    p9.UID
	Grant  Grant
	Conn   uint64 // unique per connection and version reset
	Hangup func() // closes the connection, and does not wait for its requests
}

// A PeerAttacher is an attacher that wants to know its clients. It enforces
// Aname and Grant, and clamps "..", itself. For other attachers the server does.
type PeerAttacher interface {
	AttachTo(ctx context.Context, peer Peer) (p9.File, error)
}

// A Binder is a file whose calls can be cancelled. The server makes each call
// on a short-lived view, whose context ends at a flush or a disconnect. Files
// passed as arguments are the originals, and so is the receiver of Close after
// a disconnect or a flushed clunk. The view should have the original's optional
// methods; one that it lacks is called on the original.
type Binder interface {
	WithContext(ctx context.Context) p9.File
}

// A Lock is a POSIX record lock. A Length of zero reaches to the end of the file.
type Lock struct {
	Type          p9.LockType
	Start, Length uint64
	PID           int
	Client        string
}

// A LockGetter answers Tgetlock with a lock that conflicts with the given one,
// or with one of type p9.Unlock if there is none.
type LockGetter interface {
	GetLock(Lock) (Lock, error)
}

// A DataSyncer serves a Tfsync that asks for data only. Other files get FSync.
type DataSyncer interface {
	DataSync() error
}

// A Remover serves Tremove. Other files are unlinked by the names that led to them.
type Remover interface {
	Remove() error
}

// A Mailbox serves Twrite and Tread on its open fid; the slot is their offset.
// Calls may block for long, and run concurrently in any order. Their context
// ends at a flush or a disconnect, and that of Take also at a clunk or Shutdown.
type Mailbox interface {
	// Post delivers data, which is valid only during the call.
	Post(ctx context.Context, slot uint64, data []byte) error
	// Take returns at most max bytes, which must not change afterwards.
	Take(ctx context.Context, slot uint64, max int) ([]byte, error)
}

// A Recycler is a Mailbox that gets back what Take returned, once that has been sent.
type Recycler interface {
	Recycle([]byte)
}
