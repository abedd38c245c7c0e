package files

import (
	"context"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// An OpenSynthetic is a Synthetic that stays open between requests. It is safe for concurrent use.
type OpenSynthetic struct{ handle *handle }

// Open opens the file, which must be closed once.
func (s *Synthetic) Open(ctx context.Context, mode p9.OpenFlags) (*OpenSynthetic, error) {
	h, err := s.reach(ctx)
	if err != nil {
		return nil, err
	}
	if _, err := h.do(ctx, &lbfsproto.Tlopen{Fid: h.fid, Flags: mode}); err != nil {
		h.free()
		return nil, err
	}
	return &OpenSynthetic{h}, nil
}

// fit returns as much of p as one message carries.
func (o *OpenSynthetic) fit(p []byte) []byte {
	return p[:min(len(p), int(o.handle.conn.MSize()-lbfsproto.IOHeader))]
}

// ReadAt makes one read, which may be short.
func (o *OpenSynthetic) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	reply, err := o.handle.send(ctx, &lbfsproto.Tread{Fid: o.handle.fid, Offset: uint64(off), Count: uint32(len(o.fit(p)))})
	if err != nil {
		return 0, err
	}
	return copy(p, reply.(*lbfsproto.Rread).Data), nil
}

// WriteAt makes one write, which may be short.
func (o *OpenSynthetic) WriteAt(ctx context.Context, p []byte, off int64) (int, error) {
	reply, err := o.handle.send(ctx, &lbfsproto.Twrite{Fid: o.handle.fid, Offset: uint64(off), Data: o.fit(p)})
	if err != nil {
		return 0, err
	}
	return min(len(p), int(reply.(*lbfsproto.Rwrite).Count)), nil
}

// Close returns the answer to the clunk, which runs a ctl's last line if that has no newline.
func (o *OpenSynthetic) Close(ctx context.Context) error {
	defer o.handle.free()
	_, err := o.handle.send(ctx, &lbfsproto.Tclunk{Fid: o.handle.fid})
	return err
}
