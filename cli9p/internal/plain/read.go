package plain

import (
	"context"
	"fmt"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// ioSize is the most data in one message. It is a multiple of a page where it can be.
func (r *Remote) ioSize() int64 {
	n := min(int64(r.conn.MSize()-lbfsproto.IOHeader), 256<<10)
	return max(n&^4095, min(n, 4096))
}

func regular(mode p9.FileMode) error {
	if mode.IsDir() {
		return linux.EISDIR
	} else if !mode.IsRegular() {
		return &record.Error{Errno: linux.EINVAL, Text: "not a regular file"}
	}
	return nil
}

func (r *Remote) read(ctx context.Context, rec *record.Read) error {
	var total int64
	for _, at := range rec.Ranges {
		if total += at.Len; at.Len < 0 || at.Len > record.MaxData || total > record.MaxData {
			return &record.Error{Errno: linux.EMSGSIZE, Text: fmt.Sprintf("a read is above the limit of %d bytes", record.MaxData)}
		}
	}
	f, err := r.hold(ctx, rec.File)
	if err != nil {
		return err
	}
	defer r.release(f)
	if err := regular(f.Mode); err != nil {
		return err
	}
	fid := f.reader
	if fid == lbfsproto.NoFid {
		if rec.File.Pin == 0 {
			fid, err = r.open(ctx, f.node, p9.ReadOnly)
		} else {
			fid, err = r.reopen(ctx, f, rec.File.Path, p9.ReadOnly)
		}
		if err != nil {
			return err
		}
		defer r.free(fid)
	}
	data, err := r.readRanges(ctx, fid, rec.Ranges)
	if err != nil {
		return err
	}
	// A stamp never comes back, so one that still holds has held throughout.
	a, err := r.present(ctx, f, rec.File.Path)
	rec.Reply.Changed, rec.Reply.Sum = err != nil || a.Stamp() != rec.Stamp, nil
	rec.Reply.Patch = record.Patch{Data: data}
	rec.Reply.Add(record.Op{Kind: record.OpLiteral, Len: int64(len(data))})
	return optional(err)
}

// readRanges returns ranges of an open file, joined; less if the file ends first.
func (r *Remote) readRanges(ctx context.Context, fid lbfsproto.Fid, ranges []record.Range) ([]byte, error) {
	data := make([]byte, record.Total(ranges))
	pieces := record.Cut(ranges, r.ioSize())
	got := make([]int64, len(pieces))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(width)
	rest := data
	for i, p := range pieces {
		buf := rest[:p.Len]
		rest = rest[p.Len:]
		g.Go(func() (err error) {
			got[i], err = r.readAt(ctx, fid, buf, p.Off)
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	var n int64
	for i, p := range pieces {
		if n += got[i]; got[i] < p.Len {
			break
		}
	}
	return data[:n], nil
}

// readAt fills buf, unless the file ends first.
func (r *Remote) readAt(ctx context.Context, fid lbfsproto.Fid, buf []byte, off int64) (n int64, err error) {
	for n < int64(len(buf)) {
		count := min(int64(len(buf))-n, r.ioSize())
		reply, err := ask[*lbfsproto.Rread](ctx, r, &lbfsproto.Tread{Fid: fid, Offset: uint64(off + n), Count: uint32(count)})
		if err != nil || len(reply.Data) == 0 {
			return n, err
		}
		n += int64(copy(buf[n:], reply.Data))
	}
	return n, nil
}

// writeAt writes all of data.
func (r *Remote) writeAt(ctx context.Context, fid lbfsproto.Fid, data []byte, off int64) error {
	for len(data) > 0 {
		reply, err := ask[*lbfsproto.Rwrite](ctx, r, &lbfsproto.Twrite{Fid: fid, Offset: uint64(off), Data: data[:min(int64(len(data)), r.ioSize())]})
		if err != nil {
			return err
		} else if reply.Count == 0 {
			return &record.Error{Errno: linux.EIO, Text: "the server took none of a write"}
		}
		data, off = data[reply.Count:], off+int64(reply.Count)
	}
	return nil
}
