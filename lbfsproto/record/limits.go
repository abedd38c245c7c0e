package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// ReservedPrefix starts the names that servers use in an export. To clients they do not exist.
const ReservedPrefix = ".lbfs-overflow-"

// Limits asks what the file system that holds a file will accept, so that a
// client can refuse the rest at once. It needs revision 2.
type Limits struct {
	File  Ref
	Reply LimitsReply
}

// LimitsReply describes a file system, as the server may use it.
type LimitsReply struct {
	MaxSize  int64 // of a file
	MaxName  int   // bytes in a name
	ReadOnly bool
	Chown    bool // the server can give a file to any user and group
	Unix     bool // it keeps modes, and has symbolic and hard links
	Xattrs   bool // it keeps extended attributes that start with "user."
}

func (*Limits) kind() kind               { return kindLimits }
func (r *Limits) request(c *codec.Coder) { r.File.code(c) }

func (r *Limits) reply(c *codec.Coder) {
	offset(c, &r.Reply.MaxSize)
	num(c, &r.Reply.MaxName)
	flags(c, &r.Reply.ReadOnly, &r.Reply.Chown, &r.Reply.Unix, &r.Reply.Xattrs)
}

// Room fails with ENOSPC or EDQUOT if the server can tell that it has no room
// for a write. It reserves nothing, and needs revision 2.
type Room struct {
	File  Ref   // that is to be written, or the folder in which it is to be made
	Tmp   Tmp   // what has arrived in this temporary file needs no more room
	Bytes int64 // in the write's extents
	noReply
}

func (*Room) kind() kind { return kindRoom }

func (r *Room) request(c *codec.Coder) {
	r.File.code(c)
	num(c, &r.Tmp)
	offset(c, &r.Bytes)
}
