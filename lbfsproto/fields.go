package lbfsproto

import (
	"math"
	"math/bits"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// optional codes a number whose "none" is all ones. Packed, it is one higher,
// so that "none" takes one byte.
func optional[T ~uint32](c *codec.Coder, v *T) {
	if !c.Packed {
		codec.Fixed(c, v, 4)
		return
	}
	u := *v + 1
	codec.Uint(c, &u, 4)
	if c.Decoding {
		*v = u - 1
	}
}

// codeCount codes Tread's Count. Packed, a power of two is its exponent, and
// any other count is 32 higher.
func codeCount(c *codec.Coder, count *uint32) {
	if !c.Packed {
		codec.Fixed(c, count, 4)
		return
	}
	u := uint64(*count) + 32
	if bits.OnesCount32(*count) == 1 {
		u = uint64(bits.TrailingZeros32(*count))
	}
	codec.Uint(c, &u, 8)
	switch {
	case !c.Decoding:
	case u < 32:
		*count = 1 << u
	case u-32 > math.MaxUint32:
		c.Failf("count out of range")
	default:
		*count = uint32(u - 32)
	}
}

// codeData codes the last field of Rread and Twrite. Packed, it has no count.
func codeData(c *codec.Coder, data *[]byte) {
	switch {
	case !c.Packed:
		c.Bytes(data, 4)
	case !c.Decoding:
		c.Raw(*data)
	case c.Err == nil:
		*data, c.Buf = c.Buf, nil
	}
}

// codeDataSync codes the last field of Tfsync, which older clients leave out.
func codeDataSync(c *codec.Coder, v *bool) {
	if !c.Decoding || len(c.Buf) > 0 {
		codeBits(c, 4, v)
	}
}

// codeAttachUID codes the last field of Tauth and Tattach, which 9P2000 lacks.
func codeAttachUID(c *codec.Coder, uid *p9.UID) {
	if c.Decoding && len(c.Buf) == 0 {
		*uid = p9.NoUID
	} else {
		optional(c, uid)
	}
}

// codeBits codes flags, the first in the lowest bit. Unknown bits are ignored.
func codeBits(c *codec.Coder, width int, flags ...*bool) {
	var set uint64
	for i, f := range flags {
		if *f {
			set |= 1 << i
		}
	}
	codec.Uint(c, &set, width)
	if c.Decoding {
		for i, f := range flags {
			*f = set&(1<<i) != 0
		}
	}
}

func codeUint64s(c *codec.Coder, fields ...*uint64) {
	for _, f := range fields {
		codec.Uint(c, f, 8)
	}
}

func codeQID(q *p9.QID, c *codec.Coder) {
	codec.Fixed(c, &q.Type, 1)
	codec.Uint(c, &q.Version, 4)
	codec.Uint(c, &q.Path, 8)
}

func codeAttrMask(c *codec.Coder, m *p9.AttrMask) {
	codeBits(c, 8, &m.Mode, &m.NLink, &m.UID, &m.GID, &m.RDev, &m.ATime, &m.MTime, &m.CTime,
		&m.INo, &m.Size, &m.Blocks, &m.BTime, &m.Gen, &m.DataVersion)
}

func codeAttr(c *codec.Coder, a *p9.Attr) {
	codec.Uint(c, &a.Mode, 4)
	optional(c, &a.UID)
	optional(c, &a.GID)
	codec.Uint(c, &a.NLink, 8)
	codec.Uint(c, &a.RDev, 8)
	codeUint64s(c, &a.Size, &a.BlockSize, &a.Blocks,
		&a.ATimeSeconds, &a.ATimeNanoSeconds, &a.MTimeSeconds, &a.MTimeNanoSeconds,
		&a.CTimeSeconds, &a.CTimeNanoSeconds, &a.BTimeSeconds, &a.BTimeNanoSeconds,
		&a.Gen, &a.DataVersion)
}

func codeSetAttrMask(c *codec.Coder, m *p9.SetAttrMask) {
	codeBits(c, 4, &m.Permissions, &m.UID, &m.GID, &m.Size, &m.ATime, &m.MTime, &m.CTime,
		&m.ATimeNotSystemTime, &m.MTimeNotSystemTime)
}

func codeSetAttr(c *codec.Coder, a *p9.SetAttr) {
	codec.Uint(c, &a.Permissions, 4)
	optional(c, &a.UID)
	optional(c, &a.GID)
	codeUint64s(c, &a.Size, &a.ATimeSeconds, &a.ATimeNanoSeconds, &a.MTimeSeconds, &a.MTimeNanoSeconds)
}

func codeFSStat(c *codec.Coder, s *p9.FSStat) {
	codec.Uint(c, &s.Type, 4)
	codec.Uint(c, &s.BlockSize, 4)
	codeUint64s(c, &s.Blocks, &s.BlocksFree, &s.BlocksAvailable, &s.Files, &s.FilesFree, &s.FSID)
	codec.Uint(c, &s.NameLength, 4)
}

// DirentSize is what an entry counts against Treaddir's Count: its size in plain 9P.
func DirentSize(name string) int { return 24 + len(name) }

// codeDirents codes entries as the data of an Rread.
func codeDirents(c *codec.Coder, entries *p9.Dirents) {
	if c.Decoding {
		inner := codec.Coder{Decoding: true, Packed: c.Packed}
		codeData(c, &inner.Buf)
		for len(inner.Buf) > 0 && inner.Err == nil {
			*entries = append(*entries, p9.Dirent{})
			codeDirent(&(*entries)[len(*entries)-1], &inner)
		}
		if inner.Err != nil {
			c.Failf("directory entry: %w", inner.Err)
		}
		return
	}
	if !c.Packed {
		size := 0
		for i := range *entries {
			size += DirentSize((*entries)[i].Name)
		}
		codec.Fixed(c, &size, 4)
	}
	for i := range *entries {
		codeDirent(&(*entries)[i], c)
	}
}

func codeDirent(d *p9.Dirent, c *codec.Coder) {
	codeQID(&d.QID, c)
	codec.Uint(c, &d.Offset, 8)
	codec.Fixed(c, &d.Type, 1)
	c.String(&d.Name, 2)
}
