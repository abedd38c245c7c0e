//go:build linux

package calls

// The read protocol. Nothing is remembered between records: each reads the
// file afresh, so none can give an answer about bytes that are no longer there.
//
//  1. Hashes lists the chunks of a range, as a difference from the groups of
//     chunks that the client has, and gives the range's SHA-256.
//  2. Read sends the ranges that the client found nowhere, as a difference from
//     the old bytes that it signed.

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// reading is a regular file that no commit is changing.
type reading struct {
	record.Attr
	fd      host.FD
	version view.Version
	leases  *lease.Manager
}

// ReadAt sees to it that the bytes cannot change, as through a map, while the stamp stays.
func (r *reading) ReadAt(p []byte, off int64) (int, error) {
	if r.version.Old() != nil { // its stamp is history
		return r.version.ReadAt(r.fd, p, off)
	}
	if !lease.NoticesWrites(r.fd) {
		n, err := r.version.ReadAt(r.fd, p, off)
		r.leases.Gave(&r.Attr, off, p[:n])
		return n, err
	}
	if err := lease.Protect(r.fd, record.Range{Off: off, Len: int64(len(p))}); err != nil {
		return 0, err
	}
	return r.version.ReadAt(r.fd, p, off)
}

// withFile calls f, and reports whether what f read may be from a state other than stamp.
func (c *call) withFile(h *held, stamp record.Stamp, f func(*reading) error) (changed bool, err error) {
	if h.view == nil {
		if a, _ := c.Tree.Stat(h.fd); a.Mode.IsDir() {
			return false, unix.EISDIR
		}
		return false, &record.Error{Errno: linux.EINVAL, Text: "not a regular file"}
	}
	r := &reading{fd: h.fd, leases: c.Leases}
	if !h.readable {
		if r.fd, err = h.fd.Peek(); err != nil {
			return false, err
		}
		defer r.fd.Close()
	}
	err = h.view.Hold(func(v view.Version) error {
		if r.version = v; v.Old() != nil {
			r.Attr = *v.Old()
			changed = r.Stamp() != stamp
			return f(r)
		}
		if r.Attr, err = c.Tree.Stat(r.fd); err != nil {
			return err
		}
		c.Tree.Settle(&r.Attr)
		if err := f(r); err != nil {
			return err
		}
		after, err := c.Tree.Stat(r.fd)
		changed = r.Stamp() != stamp || after.Stamp() != stamp
		return err
	})
	return changed, err
}

// widen adds the margins that make the cuts within r those of the whole file:
// cutting finds its step within a chunk or two of wherever it starts.
func widen(r record.Range) record.Range {
	off := max(0, r.Off-2*chunkdb.MaxSize)
	return record.Range{Off: off, Len: r.End() + chunkdb.MaxSize - off}
}

// readUpTo reads into buf, and returns the part that the file filled.
func readUpTo(r io.ReaderAt, buf []byte, off int64) ([]byte, error) {
	n, err := r.ReadAt(buf, off)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buf[:n], err
}

// readJoined reads ranges into buf, end to end, and returns the part that the file filled.
func readJoined(r io.ReaderAt, buf []byte, ranges []record.Range) ([]byte, error) {
	data := buf[:0]
	for _, at := range ranges {
		got, err := readUpTo(r, buf[len(data):][:at.Len], at.Off)
		data = buf[:len(data)+len(got)]
		if err != nil || int64(len(got)) < at.Len {
			return data, err
		}
	}
	return data, nil
}

func (c *call) hashes(r *record.Hashes) error {
	h, err := c.file(&r.File)
	if err != nil {
		return err
	}
	defer h.release()
	wide := widen(r.Range)
	return c.withBuffer(wide.Len, func(data []byte) error {
		r.Reply.Changed, err = c.withFile(h, r.Stamp, func(f *reading) error {
			if next := f.fd.NextData(r.Off, f.Size); f.version.Old() == nil && next >= r.End() && r.Len > 0 {
				r.Reply.Hole = next - r.Off
				return nil
			}
			data, err = readUpTo(f, data, wide.Off)
			return err
		})
		if want := r.Clip(record.Range{Off: wide.Off, Len: int64(len(data))}); err == nil && r.Reply.Hole == 0 && want.Len > 0 {
			r.Reply.Sum = sha256.Sum256(want.In(data, wide.Off))
			r.Reply.Before, r.Reply.Runs = runs(data, wide.Off, want, r.Have)
		}
		return err
	})
}

var zeros [chunkdb.MaxSize]byte

// runs lists the chunks of data, which starts at off, that overlap want.
func runs(data []byte, off int64, want record.Range, have []uint32) (before int64, list []record.Run) {
	index := make(map[uint32]int, len(have))
	for i, h := range have {
		index[h] = i
	}
	next := -1 // the index in have that would continue the last run
	add := func(at record.Range, run record.Run) {
		if at.Clip(want).Len == 0 {
			return
		}
		n := len(list)
		if n == 0 {
			before = want.Off - at.Off
		}
		if run.Len = at.Len; n > 0 && run.Kind == list[n-1].Kind && (run.Kind == record.RunZero || run.Kind == record.RunGroups && run.First == next) {
			list[n-1].Len += run.Len
		} else {
			list = append(list, run)
		}
	}
	chunks := chunkdb.Split(data, off)
	for _, g := range delta.Groups(chunks) {
		if i, ok := index[uint32(g.Hash)]; ok {
			add(record.Range{Off: g.Off, Len: g.Len}, record.Run{Kind: record.RunGroups, First: i})
			next = i + 1
			continue
		}
		for _, k := range chunks[g.First : g.First+g.Count] {
			at := record.Range{Off: k.Off, Len: int64(k.Len)}
			if bytes.Equal(at.In(data, off), zeros[:k.Len]) {
				add(at, record.Run{Kind: record.RunZero})
			} else {
				add(at, record.Run{Kind: record.RunChunk, Hash: k.Hash})
			}
		}
	}
	return before, list
}

func (c *call) read(r *record.Read) error {
	total, limit := record.Total(r.Ranges), int64(record.MaxData)
	if r.Old != nil {
		limit = record.MaxSpan
	}
	if total > limit {
		return &record.Error{Errno: linux.EMSGSIZE, Text: fmt.Sprintf("a read of %d bytes is above the limit of %d", total, limit)}
	}
	h, err := c.file(&r.File)
	if err != nil {
		return err
	}
	defer h.release()
	serve := func(buf []byte) error {
		data := buf[:0]
		r.Reply.Changed, err = c.withFile(h, r.Stamp, func(f *reading) (err error) {
			data, err = readJoined(f, buf, r.Ranges)
			return err
		})
		r.Reply.Patch = against(r.Old, data)
		if r.WantSum {
			r.Reply.Sum = new(record.Sum(sha256.Sum256(data[:r.Reply.Len()])))
		}
		c.server.Sent.Add(int64(len(r.Reply.Data)))
		return err
	}
	if r.Old == nil { // the reply keeps the buffer
		return serve(newPage(int(total)))
	}
	return c.withBuffer(total, serve)
}

// against describes as much of data as fits in a reply, as a difference from
// the bytes that old signs.
func against(old *record.Signature, data []byte) (p record.Patch) {
	if old == nil {
		p.Add(record.Op{Kind: record.OpLiteral, Len: int64(len(data))})
		p.Data = data
		return p
	}
	return patchOf(data, delta.Signature(*old).Match(data))
}

// patchOf describes as much of data as fits in a reply, given what the client has of it.
func patchOf(data []byte, matches []delta.Match) (p record.Patch) {
	var at int64
	for _, m := range append(matches, delta.Match{Off: int64(len(data))}) {
		room := int64(record.MaxData - len(p.Data))
		p.AddLiteral(data[at:min(m.Off, at+room)])
		if m.Off-at > room || len(p.Ops) > record.MaxList/2 {
			break
		}
		p.Add(record.Op{Kind: record.OpCopy, Len: m.Len, Src: m.Src})
		at = m.Off + m.Len
	}
	return p
}

func (c *call) outline(r *record.Outline) error {
	src := c.source(r.Source)
	if src == host.None {
		return nil
	}
	defer src.Close()
	wide := widen(r.Range)
	return c.withBuffer(wide.Len, func(buf []byte) error {
		data, err := readUpTo(src, buf, wide.Off)
		for _, g := range delta.Groups(chunkdb.Split(data, wide.Off)) {
			if g.Off >= r.Off && g.Off < r.End() {
				r.Reply = append(r.Reply, record.Group{Range: record.Range{Off: g.Off, Len: g.Len}, Hash: g.Hash})
			}
		}
		return err
	})
}
