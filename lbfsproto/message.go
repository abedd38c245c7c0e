package lbfsproto

import (
	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// A Fid names a file on one connection.
type Fid uint32

// A Tag pairs a reply with its request.
type Tag uint16

// The protocol's fixed values, and the range of sizes that this package speaks.
const (
	NoFid Fid = 1<<32 - 1
	NoTag Tag = 1<<16 - 1

	MaxWalk  = 16 // names in one Twalk
	IOHeader = 24 // what a Tread or Twrite must leave of msize for its other fields
	MinMSize = 4 << 10
	MaxMSize = 1<<20 + 4<<10
)

// A Message is a pointer to one of the T and R structs of this package.
type Message interface {
	kind() uint8
	code(*codec.Coder)
}

// Answers reports whether r is the reply of a request like t that succeeded.
func Answers(t, r Message) bool { return r.kind() == t.kind()+1 }

// newMessage returns an empty message of a kind, or nil.
func newMessage(kind uint8) Message {
	if fresh := kinds[kind]; fresh != nil {
		return fresh()
	}
	return nil
}

var kinds = func() (table [256]func() Message) {
	for _, fresh := range []func() Message{
		empty[Rlerror],
		empty[Tstatfs], empty[Rstatfs],
		empty[Tlopen], empty[Rlopen],
		empty[Tlcreate], empty[Rlcreate],
		empty[Tsymlink], empty[Rsymlink],
		empty[Tmknod], empty[Rmknod],
		empty[Trename], empty[Rrename],
		empty[Treadlink], empty[Rreadlink],
		empty[Tgetattr], empty[Rgetattr],
		empty[Tsetattr], empty[Rsetattr],
		empty[Txattrwalk], empty[Rxattrwalk],
		empty[Txattrcreate], empty[Rxattrcreate],
		empty[Treaddir], empty[Rreaddir],
		empty[Tfsync], empty[Rfsync],
		empty[Tlock], empty[Rlock],
		empty[Tgetlock], empty[Rgetlock],
		empty[Tlink], empty[Rlink],
		empty[Tmkdir], empty[Rmkdir],
		empty[Trenameat], empty[Rrenameat],
		empty[Tunlinkat], empty[Runlinkat],
		empty[Tversion], empty[Rversion],
		empty[Tauth], empty[Rauth],
		empty[Tattach], empty[Rattach],
		empty[Tflush], empty[Rflush],
		empty[Twalk], empty[Rwalk],
		empty[Tread], empty[Rread],
		empty[Twrite], empty[Rwrite],
		empty[Tclunk], empty[Rclunk],
		empty[Tremove], empty[Rremove],
		empty[Rerror],
		empty[Topen], empty[Ropen],
		empty[Tcreate], empty[Rcreate],
		empty[Tstat], empty[Rstat],
		empty[Twstat], empty[Rwstat],
	} {
		table[fresh().kind()] = fresh
	}
	return table
}()

func empty[T any, P interface {
	*T
	Message
}]() Message {
	return P(new(T))
}
