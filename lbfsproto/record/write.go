package record

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// A Tmp is a client's number for a temporary file.
type Tmp uint64

// MkTmp is MKTMPFILE. It makes a temporary file, or finds the one that was
// made before, on any connection.
type MkTmp struct {
	Tmp Tmp
	Key string // if not empty, the file is shared with later clients that give this key
	noReply
}

func (*MkTmp) kind() kind { return kindMkTmp }

func (r *MkTmp) request(c *codec.Coder) {
	num(c, &r.Tmp)
	str(c, &r.Key)
}

// DropTmp discards a temporary file.
type DropTmp struct {
	Tmp Tmp
	noReply
}

func (*DropTmp) kind() kind               { return kindDropTmp }
func (r *DropTmp) request(c *codec.Coder) { num(c, &r.Tmp) }

// A Source is a version of a file that the server has, in the tree or in the trash.
type Source struct {
	Path  string // where it was last seen
	Stamp Stamp  // from revision 2, zero stands for whatever is at Path
}

func (s *Source) code(c *codec.Coder) {
	str(c, &s.Path)
	codec.Fixed(c, &s.Stamp, 8)
}

// A Chunk is a range with the name of its contents.
type Chunk struct {
	Range
	Hash uint64 // xxhash64
	SHA1 [20]byte
}

// A Signed is the signature of some ranges of a source, joined.
type Signed struct {
	Ranges []Range
	Signature
}

func (s *Signed) code(c *codec.Coder) {
	ranges(c, &s.Ranges)
	s.Signature.code(c)
}

// CondWrite is CONDWRITE. The server copies the chunks that it has into the
// temporary file, and names the rest.
type CondWrite struct {
	Tmp    Tmp
	Chunks []Chunk // rising, within MaxSpan bytes
	Old    *Source // a version that may hold bytes like the missing ones
	Near   []Range // where in Old to look: at most MaxSpan bytes
	Reply  struct {
		Missing []Range
		Old     *Signed // of what in Near is not among Chunks
	}
}

func (*CondWrite) kind() kind { return kindCondWrite }

func (r *CondWrite) request(c *codec.Coder) {
	var end int64
	num(c, &r.Tmp)
	list(c, &r.Chunks, func(k *Chunk, c *codec.Coder) {
		after(c, &k.Range, &end)
		codec.Fixed(c, &k.Hash, 8)
		c.Raw(k.SHA1[:])
	})
	if len(r.Chunks) > 0 && end-r.Chunks[0].Off > MaxSpan {
		c.Failf("chunks span more than the limit of %d bytes", MaxSpan)
	}
	optional(c, &r.Old, (*Source).code)
	ranges(c, &r.Near)
}

func (r *CondWrite) reply(c *codec.Coder) {
	ranges(c, &r.Reply.Missing)
	optional(c, &r.Reply.Old, (*Signed).code)
}

// TmpWrite is TMPWRITE. It fills a range of the temporary file.
type TmpWrite struct {
	Tmp     Tmp
	Off     int64
	Sources []Source
	Patch
	Reply struct {
		Missing []Range // copies whose source the server does not have
	}
}

func (*TmpWrite) kind() kind { return kindTmpWrite }

func (r *TmpWrite) request(c *codec.Coder) {
	num(c, &r.Tmp)
	offset(c, &r.Off)
	list(c, &r.Sources, (*Source).code)
	r.code(c)
	for _, op := range r.Ops {
		if op.Kind == OpCopy && op.Source >= len(r.Sources) {
			c.Failf("a copy from source %d of %d", op.Source, len(r.Sources))
		}
	}
}

func (r *TmpWrite) reply(c *codec.Coder) { ranges(c, &r.Reply.Missing) }

// Policy says what a commit does if the file is no longer in the state Base.
type Policy uint8

// The policies.
const (
	Insist Policy = iota // fail with EDEADLK
	Win                  // commit, and keep the file's present version as a conflict
	Yield                // keep the new version as a conflict, and leave the file
	Merge                // commit the extents into whatever the file now is
	Append               // add the temporary file's first Size bytes at the file's end
)

// CommitTmp is COMMITTMP. The file becomes Size bytes long: its first Keep
// bytes and then zeros, overlaid with Extents of the temporary file.
type CommitTmp struct {
	Once
	Tmp     Tmp
	File    Ref
	Base    Stamp // zero: any state will do
	Policy  Policy
	Keep    int64
	Size    int64
	Extents []Range
	Sum     Sum // see SumPieces
	Set     Set

	Create   p9.FileMode // unless zero, an absent file is made with this mode, whole
	Resized  bool        // for Merge: Keep and Size hold; otherwise the file only grows
	Override bool        // write the file if the server owns it, whatever its mode
	Locked   SessionID   // unless zero, fail with ENOLCK in any other session

	Reply struct {
		Before   Stamp // the state that was changed; zero if that is unknown
		File     Attr
		Conflict string // the ID of the conflict that was kept, if any
	}
}

func (*CommitTmp) kind() kind { return kindCommitTmp }

func (r *CommitTmp) request(c *codec.Coder) {
	r.Once.code(c)
	num(c, &r.Tmp)
	r.File.code(c)
	r.Base.code(c)
	enum(c, &r.Policy, Append)
	flags(c, &r.Resized, &r.Override)
	num(c, &r.Create)
	num(c, &r.Locked)
	offset(c, &r.Keep)
	offset(c, &r.Size)
	ranges(c, &r.Extents)
	r.Set.code(c)
	r.Sum.code(c)
	if n := len(r.Extents); r.Keep > r.Size || n > 0 && r.Extents[n-1].End() > r.Size {
		c.Failf("a commit reaches past its size of %d", r.Size)
	}
}

func (r *CommitTmp) reply(c *codec.Coder) {
	r.Reply.Before.code(c)
	r.Reply.File.code(c)
	str(c, &r.Reply.Conflict)
}

// PieceSize is the unit in which a commit's bytes are hashed.
const PieceSize = 1 << 20

// SumPieces returns a commit's Sum, given Cut(extents, PieceSize) and the
// SHA-256 of each piece. Pieces can be hashed in any order, on any core.
func SumPieces(pieces []Range, sums []Sum) Sum {
	h := sha256.New()
	for i, p := range pieces {
		b := binary.LittleEndian.AppendUint64(make([]byte, 0, 48), uint64(p.Off))
		b = binary.LittleEndian.AppendUint64(b, uint64(p.Len))
		h.Write(append(b, sums[i][:]...))
	}
	return Sum(h.Sum(nil))
}
