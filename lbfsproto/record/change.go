package record

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// Changed is the reply to a change of names or attributes. The client that
// made the change gets no events for it, so this says how things now stand.
type Changed struct {
	Before Stamp  // unless zero, File has the contents that it had in this state
	File   *Attr  // the file, or what is now under the name that was made, removed or renamed to
	Old    *Attr  // of a rename: what is now under the old name; see also Remove.Linked
	Dirs   []Attr // the folders that the record names, each once, in its order

	Conflict string // the ID of the conflict that was kept, if any
}

// changes is embedded by the records that are answered with a Changed.
type changes struct{ Reply Changed }

func (r *changes) reply(c *codec.Coder) {
	r.Reply.Before.code(c)
	optional(c, &r.Reply.File, (*Attr).code)
	optional(c, &r.Reply.Old, (*Attr).code)
	list(c, &r.Reply.Dirs, (*Attr).code)
	str(c, &r.Reply.Conflict)
}

// Make creates a file of any type. An existing name gives EEXIST.
type Make struct {
	Once
	Dir    Ref
	Name   string
	Mode   p9.FileMode // type and permissions; no umask applies
	Target string      // of a symbolic link
	RDev   uint64      // of a device
	Owner  Set         // the user and group to give it, if the server may
	Pin    Pin         // unless zero, pins the new file
	changes
}

func (*Make) kind() kind { return kindMake }

func (r *Make) request(c *codec.Coder) {
	r.Once.code(c)
	r.Dir.code(c)
	num(c, &r.Mode)
	str(c, &r.Target)
	num(c, &r.RDev)
	r.Owner.code(c)
	num(c, &r.Pin)
	str(c, &r.Name)
}

// Link gives a file another name.
type Link struct {
	Once
	File Ref
	Dir  Ref
	Name string
	changes
}

func (*Link) kind() kind { return kindLink }

func (r *Link) request(c *codec.Coder) {
	r.Once.code(c)
	r.File.code(c)
	r.Dir.code(c)
	str(c, &r.Name)
}

// Remove removes a name, which is that of an empty folder if IsDir.
type Remove struct {
	Once
	Dir   Ref
	Name  string
	IsDir bool
	// Linked, unless zero, is a file with other names that the client takes to be at
	// this one. If it is, the reply's Old and Before are about it, in place of an event.
	Linked ID
	changes
}

func (*Remove) kind() kind { return kindRemove }

func (r *Remove) request(c *codec.Coder) {
	r.Once.code(c)
	r.Dir.code(c)
	str(c, &r.Name)
	flags(c, &r.IsDir)
	r.Linked.code(c)
}

// Rename moves a name.
type Rename struct {
	Once
	Dir, NewDir   Ref
	Name, NewName string

	NoReplace, Exchange bool // as for renameat2

	// If Guard is set, a regular file that is replaced while in a state other
	// than Seen is kept as a conflict.
	Guard bool
	Seen  Stamp
	changes
}

func (*Rename) kind() kind { return kindRename }

func (r *Rename) request(c *codec.Coder) {
	r.Once.code(c)
	r.Dir.code(c)
	r.NewDir.code(c)
	str(c, &r.Name)
	str(c, &r.NewName)
	flags(c, &r.NoReplace, &r.Exchange, &r.Guard)
	r.Seen.code(c)
}

// SetAttr changes a file's attributes. Its size changes by a commit.
type SetAttr struct {
	Once
	File Ref
	Set  Set
	changes
}

func (*SetAttr) kind() kind { return kindSetAttr }

func (r *SetAttr) request(c *codec.Coder) {
	r.Once.code(c)
	r.File.code(c)
	r.Set.code(c)
}

// SetXattr sets or removes an extended attribute.
type SetXattr struct {
	Once
	File Ref
	Xattr
	Create, Replace, Remove bool
	changes
}

func (*SetXattr) kind() kind { return kindSetXattr }

func (r *SetXattr) request(c *codec.Coder) {
	r.Once.code(c)
	r.File.code(c)
	r.Xattr.code(c)
	flags(c, &r.Create, &r.Replace, &r.Remove)
}
