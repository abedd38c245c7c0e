package record

import (
	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// An Entry is a name in a folder.
type Entry struct {
	Name string
	Attr Attr
}

// entries codes all names and then all attributes, which compresses better.
func entries(c *codec.Coder, l *[]Entry, limit int) {
	codec.List(c, l, 4, limit, func(e *Entry, c *codec.Coder) { str(c, &e.Name) })
	for i := range *l {
		(*l)[i].Attr.code(c)
	}
}

// EncodeEntries returns a page of a listing as it is on the wire.
func EncodeEntries(l []Entry) ([]byte, error) {
	c := encoder()
	entries(c, &l, MaxEntries)
	return c.Buf, c.Finish()
}

// DecodeEntries is the inverse of EncodeEntries.
func DecodeEntries(b []byte) ([]Entry, error) {
	var l []Entry
	c := decoder(b)
	entries(c, &l, MaxEntries)
	return l, c.Finish()
}

// Digest names a page of a listing, whatever its order and its access times.
func Digest(l []Entry) Stamp {
	var sum uint64
	c := encoder()
	for _, e := range l {
		e.Attr.ATime, c.Buf = e.Attr.CTime, c.Buf[:0]
		str(c, &e.Name)
		e.Attr.code(c)
		sum += xxhash.Sum64(c.Buf)
	}
	return Stamp(sum | 1)
}

// A Page is part or all of a folder's listing.
type Page struct {
	Same    bool // the whole listing has the digest that the client gave, so Entries is left out
	Entries []Entry
	Next    uint64 // the cookie of the next page; zero after the last
}

func (p *Page) code(c *codec.Coder) {
	flags(c, &p.Same)
	entries(c, &p.Entries, MaxEntries)
	num(c, &p.Next)
}

// Lookup asks for one name in a folder, and for a lease on the answer.
type Lookup struct {
	Dir     Ref
	Name    string // "" asks only about the folder
	Listing bool   // if the folder is small, give its whole listing in place of File
	Have    Stamp  // the Digest of a listing that the client holds
	Reply   struct {
		Dir  Attr  // Leased covers the folder's entries too
		File *Attr // nil if the name is absent, or Page answers
		Page *Page
	}
}

func (*Lookup) kind() kind { return kindLookup }

func (r *Lookup) request(c *codec.Coder) {
	r.Dir.code(c)
	str(c, &r.Name)
	flags(c, &r.Listing)
	r.Have.code(c)
}

func (r *Lookup) reply(c *codec.Coder) {
	r.Reply.Dir.code(c)
	optional(c, &r.Reply.File, (*Attr).code)
	optional(c, &r.Reply.Page, (*Page).code)
}

// List asks for a page of a folder's entries, and for a lease on them.
type List struct {
	Dir    Ref
	Cookie uint64
	Have   Stamp // the Digest of a listing that the client holds
	Reply  struct {
		Dir Attr
		Page
	}
}

func (*List) kind() kind { return kindList }

func (r *List) request(c *codec.Coder) {
	r.Dir.code(c)
	num(c, &r.Cookie)
	r.Have.code(c)
}

func (r *List) reply(c *codec.Coder) {
	r.Reply.Dir.code(c)
	r.Reply.code(c)
}

// Stat asks for the attributes of a file, or of the version that its pin holds,
// without a lease.
type Stat struct {
	File        Ref
	Read, Write bool // fail unless the server may open the file so
	Latest      bool // move the pin to the file's present contents
	Reply       Attr
}

func (*Stat) kind() kind { return kindStat }

func (r *Stat) request(c *codec.Coder) {
	r.File.code(c)
	flags(c, &r.Read, &r.Write, &r.Latest)
}

func (r *Stat) reply(c *codec.Coder) { r.Reply.code(c) }

// Unpin lets go of pins. Unknown ones are ignored.
type Unpin struct {
	Pins []Pin
	noReply
}

func (*Unpin) kind() kind { return kindUnpin }

func (r *Unpin) request(c *codec.Coder) {
	list(c, &r.Pins, func(p *Pin, c *codec.Coder) { num(c, p) })
}

// Locate asks where a file or folder has moved to. The answer is a hint.
type Locate struct {
	ID       ID
	Thorough bool // the server searches for it if need be; needs revision 2
	Reply    struct{ Path string }
}

func (r *Locate) kind() kind {
	if r.Thorough {
		return kindLocateThoroughly
	}
	return kindLocate
}

func (r *Locate) request(c *codec.Coder) { r.ID.code(c) }
func (r *Locate) reply(c *codec.Coder)   { str(c, &r.Reply.Path) }

// An Xattr is an extended attribute.
type Xattr struct {
	Name  string
	Value []byte
}

func (x *Xattr) code(c *codec.Coder) {
	str(c, &x.Name)
	c.Bytes(&x.Value, 4)
}

// Xattrs asks for all of a file's extended attributes.
type Xattrs struct {
	File  Ref
	Reply []Xattr
}

func (*Xattrs) kind() kind               { return kindXattrs }
func (r *Xattrs) request(c *codec.Coder) { r.File.code(c) }
func (r *Xattrs) reply(c *codec.Coder)   { list(c, &r.Reply, (*Xattr).code) }

// StatFS asks about the file system that holds a file.
type StatFS struct {
	File  Ref
	Reply p9.FSStat
}

func (*StatFS) kind() kind               { return kindStatFS }
func (r *StatFS) request(c *codec.Coder) { r.File.code(c) }

func (r *StatFS) reply(c *codec.Coder) {
	s := &r.Reply
	num(c, &s.Type)
	num(c, &s.BlockSize)
	num(c, &s.NameLength)
	for _, n := range []*uint64{&s.Blocks, &s.BlocksFree, &s.BlocksAvailable, &s.Files, &s.FilesFree, &s.FSID} {
		num(c, n)
	}
}
