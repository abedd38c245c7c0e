//go:build linux

package calls

// What spares a client the bytes of a file: copies within the export, and the map of its holes.

import (
	"bytes"
	"crypto/sha256"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxExtents is how many one reply lists.
const maxExtents = 1024

// tmpCopy goes a piece at a time, so that commits to its source need not wait for all of it.
func (c *call) tmpCopy(r *record.TmpCopy) error {
	if err := c.Writable(); err != nil {
		return err
	}
	if record.Total(r.Ranges) > c.TempSize {
		return errTooLarge
	}
	h, err := c.file(&r.File)
	if err != nil {
		return err
	}
	defer h.release()
	var pieces []record.Range
	for _, from := range r.Ranges {
		pieces = append(pieces, record.Range{Off: from.Off + r.Shift, Len: from.Len})
	}
	pieces = record.Cut(pieces, record.PieceSize)
	sums := make([]record.Sum, len(pieces))
	for i, p := range pieces {
		if err := c.ctx.Err(); err != nil {
			return err
		}
		err := c.withBuffer(p.Len, func(buf []byte) error {
			var data []byte
			changed, err := c.withFile(h, r.Stamp, func(f *reading) (err error) {
				data, err = readUpTo(f, buf, p.Off-r.Shift)
				return err
			})
			r.Reply.Changed = changed || len(data) < len(buf)
			if err != nil || r.Reply.Changed {
				return err
			}
			sums[i] = sha256.Sum256(data)
			return c.fill(r.Tmp, p.Len, func(tmp host.FD) error { return writePiece(tmp, data, p) })
		})
		if err != nil || r.Reply.Changed {
			return err
		}
		c.server.Reused.Add(p.Len)
	}
	r.Reply.Sum = record.SumPieces(pieces, sums)
	return nil
}

// writePiece leaves a hole for a piece that is all zeros.
func writePiece(tmp host.FD, data []byte, at record.Range) error {
	out := &joiner{fd: tmp, buf: data, off: at.Off}
	if data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1]) {
		out.zero(at)
		return out.err
	}
	return out.flush()
}

func (c *call) extents(r *record.Extents) error {
	h, err := c.file(&r.File)
	if err != nil {
		return err
	}
	defer h.release()
	r.Reply.Changed, err = c.withFile(h, r.Stamp, func(f *reading) error {
		r.Reply.End = f.Size
		if f.version.Old() != nil { // the file's holes are no longer this version's
			r.Reply.Data = record.Extend(nil, record.Range{Off: r.Off, Len: f.Size - r.Off})
			return nil
		}
		for data := range f.fd.EachExtent(r.Off, f.Size) {
			if len(r.Reply.Data) == maxExtents {
				r.Reply.End = data.Off
				break
			}
			r.Reply.Data = append(r.Reply.Data, data)
		}
		return nil
	})
	return err
}
