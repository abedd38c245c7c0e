//go:build linux

package fusefs

// The calls that move no bytes: holes, and copies that the server makes.

import (
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Fallocate implements fuse.RawFileSystem. It sets the size and makes holes, but cannot reserve space on the server.
func (m *Mount) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	ctx, h := newRequest(cancel, in.Pid), m.handle(in.Fh)
	defer ctx.finish()
	r := record.Range{Off: int64(in.Offset), Len: int64(in.Length)}
	zeroes := in.Mode&^unix.FALLOC_FL_KEEP_SIZE != 0
	if in.Mode&^(unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		return fuse.ENOTSUP
	}
	if in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 && r.End() > h.file.Node().KnownAttr().Size {
		if err := h.file.Truncate(r.End()); err != nil {
			return status(err)
		}
	}
	if !zeroes {
		return fuse.OK
	}
	h.writer.Store(in.Pid)
	return status(h.file.Punch(ctx, r))
}

// Lseek implements fuse.RawFileSystem. The kernel asks only about data and holes.
func (m *Mount) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	ctx, file := newRequest(cancel, in.Pid), m.handle(in.Fh).file
	defer ctx.finish()
	if file == nil {
		return fuse.EINVAL
	}
	seek := file.SeekData
	if in.Whence == unix.SEEK_HOLE {
		seek = file.SeekHole
	}
	off, err := seek(ctx, int64(in.Offset))
	out.Offset = uint64(off)
	return status(err)
}

// CopyFileRange implements fuse.RawFileSystem. On EOPNOTSUPP, the kernel reads and writes instead.
func (m *Mount) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	ctx, to := newRequest(cancel, in.Pid), m.handle(in.FhOut)
	defer ctx.finish()
	to.writer.Store(in.Pid)
	source := record.Range{Off: int64(in.OffIn), Len: int64(min(in.Len, math.MaxUint32&^4095))}
	n, err := to.file.CopyFrom(ctx, m.handle(in.FhIn).file, source, int64(in.OffOut))
	return uint32(n), status(err)
}
