package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// A Conflict is a version of a file that lost to another. The server keeps it
// until it is dropped.
type Conflict struct {
	ID   string
	Path string
	Size int64
	Time Time // when it lost
}

func (k *Conflict) code(c *codec.Coder) {
	str(c, &k.ID)
	str(c, &k.Path)
	offset(c, &k.Size)
	k.Time.code(c)
}

// Conflicts lists the conflicts in the attached subtree, oldest first.
type Conflicts struct {
	After string // list those after this ID; an empty reply ends the list
	Reply []Conflict
}

func (*Conflicts) kind() kind               { return kindConflicts }
func (r *Conflicts) request(c *codec.Coder) { str(c, &r.After) }
func (r *Conflicts) reply(c *codec.Coder)   { list(c, &r.Reply, (*Conflict).code) }

// ReadConflict reads up to MaxData bytes of a conflict; fewer mean its end.
type ReadConflict struct {
	ID    string
	Off   int64
	Reply struct {
		Data []byte
		Sum  Sum
	}
}

func (*ReadConflict) kind() kind { return kindReadConflict }

func (r *ReadConflict) request(c *codec.Coder) {
	str(c, &r.ID)
	offset(c, &r.Off)
}

func (r *ReadConflict) reply(c *codec.Coder) {
	c.Bytes(&r.Reply.Data, 4)
	r.Reply.Sum.code(c)
}

// DropConflict discards a conflict.
type DropConflict struct {
	Once
	ID string
	noReply
}

func (*DropConflict) kind() kind { return kindDropConflict }

func (r *DropConflict) request(c *codec.Coder) {
	r.code(c)
	str(c, &r.ID)
}

// EmptyTrash discards the old versions that came from the attached subtree.
type EmptyTrash struct{ noReply }

func (*EmptyTrash) kind() kind           { return kindEmptyTrash }
func (*EmptyTrash) request(*codec.Coder) {}
