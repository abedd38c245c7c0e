//go:build linux

package calls

// The write protocol.
//
//  1. MkTmp names a temporary file.
//  2. TmpWrite fills ranges of it from literals and from versions that the
//     client knows the server to have. CondWrite fills ranges from whatever
//     file has a chunk of that name, and says which are left for TmpWrite.
//  3. CommitTmp, or a Batch, checks the SHA-256 of it all and applies it.
//
// Nothing before the commit is trusted, so a source that changes meanwhile, or
// a wrong chunk with the right name, costs a repeat and no more.

import (
	"crypto/sha1"
	"fmt"
	"strconv"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/temp"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const maxKeyed = 4096

func (c *call) mkTmp(r *record.MkTmp) error {
	if err := c.Writable(); err != nil || r.Key == "" { // the file itself is made by the first write
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, known := c.keyed[r.Tmp]; !known && len(c.keyed) >= maxKeyed {
		return &record.Error{Errno: linux.EMFILE, Text: fmt.Sprintf("more than %d uploads at once", maxKeyed)}
	}
	c.keyed[r.Tmp] = temp.NameOf(c.User, c.Prefix, r.Key)
	return nil
}

func (c *Conn) tmpName(t record.Tmp) temp.Name {
	c.mu.Lock()
	defer c.mu.Unlock()
	if name, ok := c.keyed[t]; ok {
		return name
	}
	return temp.NameOf(string(c.session.Load().client[:]), strconv.FormatUint(uint64(t), 10))
}

func (c *call) dropTmp(t record.Tmp) {
	if c.memory != nil {
		c.memory.filled = nil
	}
	c.Temps.Remove(c.tmpName(t))
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.keyed, t)
}

// fill calls f to add up to n bytes to a temporary file.
func (c *Conn) fill(t record.Tmp, n int64, f func(host.FD) error) error {
	if err := c.Writable(); err != nil {
		return err
	}
	return c.MakeRoom(func() error { return c.Temps.Write(c.tmpName(t), c.User, n, f) })
}

// atPath opens a version if it is where the client saw it, or returns None.
func (c *call) atPath(s record.Source) host.FD {
	held, a, err := c.Tree.Find(c.Root, s.Path, record.ID{})
	if err != nil {
		return host.None
	}
	defer held.Close()
	if !a.Mode.IsRegular() || s.Stamp != 0 && a.Stamp() != s.Stamp {
		return host.None
	}
	fd, _ := held.Peek() // None on failure
	return fd
}

// source opens a version that the client may read, or returns None.
func (c *call) source(s record.Source) host.FD {
	if fd := c.atPath(s); fd != host.None || s.Stamp == 0 {
		return fd
	}
	c.Trash.Flush()
	fd, item, _ := c.Trash.Open(s.Stamp, c.Prefix)
	if !item.Whole {
		fd.Close()
		return host.None
	}
	return fd
}

func (c *call) tmpWrite(r *record.TmpWrite) error {
	var grow int64
	for _, op := range r.Ops {
		switch op.Kind {
		case record.OpLiteral, record.OpCopy:
			grow += op.Len
		case record.OpZero:
			grow++ // its last block may take space
		}
	}
	c.server.Received.Add(int64(len(r.Data)))
	write := func(tmp host.FD) error {
		return c.withBuffer(min(grow, record.PieceSize), func(buf []byte) error { return c.patch(r, &joiner{fd: tmp, buf: buf[:0]}) })
	}
	if c.memory == nil || c.Writable() != nil {
		return c.fill(r.Tmp, grow, write)
	}
	err := write(c.memory.fd)
	if err == nil {
		c.memory.wrote(r)
	}
	return err
}

func (c *call) patch(r *record.TmpWrite, out *joiner) error {
	sources := map[int]host.FD{}
	closeAll := func() {
		for _, fd := range sources {
			fd.Close()
		}
		clear(sources)
	}
	defer closeAll()
	r.Reply.Missing = nil
	at, literals := record.Range{Off: r.Off}, r.Data
	for _, op := range r.Ops {
		at = record.Range{Off: at.End(), Len: op.Len}
		switch op.Kind {
		case record.OpLiteral:
			out.add(at, func(p []byte, _ int64) bool {
				literals = literals[copy(p, literals):]
				return true
			})
		case record.OpZero:
			out.zero(at)
		case record.OpCopy:
			src, ok := sources[op.Source]
			if !ok {
				if len(sources) == 16 {
					closeAll()
				}
				src = c.source(r.Sources[op.Source])
				sources[op.Source] = src
			}
			if src != host.None && out.add(at, func(p []byte, off int64) bool {
				_, err := src.ReadAt(p, op.Src+off-at.Off)
				return err == nil
			}) {
				c.server.Reused.Add(op.Len)
			} else {
				r.Reply.Missing = record.Extend(r.Reply.Missing, at)
			}
		}
	}
	return out.flush()
}

// A joiner joins small writes to a file. Its first error sticks.
type joiner struct {
	fd  host.FD
	buf []byte
	off int64
	err error
}

// add writes r, each part of which get supplies. It stops if get fails.
func (b *joiner) add(r record.Range, get func(p []byte, off int64) bool) bool {
	for r.Len > 0 {
		if b.off+int64(len(b.buf)) != r.Off || int64(cap(b.buf)-len(b.buf)) < min(r.Len, chunkdb.MaxSize) {
			b.err, b.off = b.flush(), r.Off
		}
		held := len(b.buf)
		n := min(r.Len, int64(cap(b.buf)-held))
		if !get(b.buf[held:held+int(n)], r.Off) {
			return false
		}
		b.buf, r = b.buf[:held+int(n)], record.Range{Off: r.Off + n, Len: r.Len - n}
	}
	return true
}

func (b *joiner) zero(r record.Range) {
	if b.err == nil && r.Len > 0 {
		if _, b.err = b.fd.WriteAt([]byte{0}, r.End()-1); b.err == nil { // so that the file is long enough
			b.err = b.fd.Zero(r)
		}
	}
}

func (b *joiner) flush() error {
	if b.err == nil {
		_, b.err = b.fd.WriteAt(b.buf, b.off)
	}
	b.buf = b.buf[:0]
	return b.err
}

func (c *call) condWrite(r *record.CondWrite) error {
	var total int64
	for _, k := range r.Chunks {
		if total += k.Len; k.Len == 0 || k.Len > chunkdb.MaxSize {
			return &record.Error{Errno: linux.EINVAL, Text: fmt.Sprintf("a chunk of %d bytes", k.Len)}
		}
	}
	finder := c.Indexer.Finder(c.Root, c.Prefix)
	defer finder.Close()
	err := c.fill(r.Tmp, total, func(tmp host.FD) error {
		return c.withBuffer(min(total, record.PieceSize), func(buf []byte) error {
			out := &joiner{fd: tmp, buf: buf[:0]}
			size, _, _ := tmp.Usage()
			r.Reply.Missing = nil
			for _, k := range r.Chunks {
				want := chunkdb.Want{Key: chunkdb.Key{Hash: k.Hash, Len: int32(k.Len)}, SHA1: &k.SHA1}
				if out.add(k.Range, func(p []byte, _ int64) bool { return k.End() <= size && arrived(tmp, p, k) || finder.Find(want, p) }) {
					c.server.Reused.Add(k.Len)
				} else {
					r.Reply.Missing = record.Extend(r.Reply.Missing, k.Range)
				}
			}
			return out.flush()
		})
	})
	if err != nil || r.Old == nil || len(r.Reply.Missing) == 0 {
		return err
	}
	return c.sign(r)
}

// arrived reports whether an earlier attempt has put k in its place.
func arrived(tmp host.FD, p []byte, k record.Chunk) bool {
	_, err := tmp.ReadAt(p, k.Off)
	return err == nil && chunkdb.KeyOf(p).Hash == k.Hash && sha1.Sum(p) == k.SHA1
}

// sign signs the old bytes that the new version has no chunk for. The missing
// chunks are likely to be those bytes, edited.
func (c *call) sign(r *record.CondWrite) error {
	total := record.Total(r.Near)
	if total > record.MaxSpan {
		return &record.Error{Errno: linux.EMSGSIZE, Text: fmt.Sprintf("%d bytes to sign are above the limit of %d", total, record.MaxSpan)}
	}
	src := c.source(*r.Old)
	if src == host.None {
		return nil
	}
	defer src.Close()
	kept := map[uint64]bool{}
	for _, k := range r.Chunks {
		kept[k.Hash] = true
	}
	return c.withBuffer(total, func(buf []byte) error {
		var signed record.Signed
		old := buf[:0]
		for _, near := range r.Near {
			data, err := readUpTo(src, buf[len(old):int64(len(old))+near.Len], near.Off)
			if err != nil {
				return err
			}
			for _, k := range chunkdb.Split(data, near.Off) {
				if at := (record.Range{Off: k.Off, Len: int64(k.Len)}); !kept[k.Hash] {
					old, signed.Ranges = append(old, at.In(data, near.Off)...), record.Extend(signed.Ranges, at)
				}
			}
		}
		signed.Signature = record.Signature(delta.Sign(old, record.BlockSize(signed.Ranges), int(record.Total(r.Reply.Missing))))
		r.Reply.Old = &signed
		return nil
	})
}
