package files

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxWalk = 16       // names in a Twalk
	ioSize  = 64 << 10 // of a read or write
)

// A Synthetic is a file that the server makes up. Records cannot name it, so
// it is reached by plain 9P, and not again if the connection is lost.
type Synthetic struct {
	Session     *session.Session
	Aname, Path string
}

// A handle is a fid on its way to the file.
type handle struct {
	conn   *conn.Conn
	fid    lbfsproto.Fid
	passed []lbfsproto.Fid     // on the way to fid
	before []lbfsproto.Message // goes in one flight with the first request
}

// reach returns a handle, which must be freed.
func (s *Synthetic) reach(ctx context.Context) (*handle, error) {
	c, err := s.Session.Conn(ctx)
	if err != nil {
		return nil, err
	}
	h := &handle{conn: c, fid: c.NewFid()}
	h.before = []lbfsproto.Message{&lbfsproto.Tattach{Fid: h.fid, Afid: lbfsproto.NoFid, Aname: s.Aname, UID: p9.NoUID}}
	for names := range slices.Chunk(strings.FieldsFunc(s.Path, func(r rune) bool { return r == '/' }), maxWalk) {
		next := c.NewFid()
		h.before = append(h.before, &lbfsproto.Twalk{Fid: h.fid, NewFid: next, Names: names})
		h.passed = append(h.passed, h.fid)
		h.fid = next
	}
	return h, nil
}

// free clunks the fids that are left.
func (h *handle) free() {
	h.conn.FreeFid(h.fid)
	for _, fid := range h.passed {
		h.conn.FreeFid(fid)
	}
}

// with calls f with a handle, which is clunked afterwards.
func (s *Synthetic) with(ctx context.Context, f func(*handle) error) error {
	h, err := s.reach(ctx)
	if err != nil {
		return err
	}
	defer h.free()
	return f(h)
}

func (h *handle) open(mode p9.OpenFlags) {
	h.before = append(h.before, &lbfsproto.Tlopen{Fid: h.fid, Flags: mode})
}

// do returns the reply to m.
func (h *handle) do(ctx context.Context, m lbfsproto.Message) (lbfsproto.Message, error) {
	flight := append(h.before, m)
	h.before = nil
	return h.send(ctx, flight...)
}

// send returns the reply to the last of a flight.
func (h *handle) send(ctx context.Context, flight ...lbfsproto.Message) (lbfsproto.Message, error) {
	replies, err := h.conn.Do(ctx, lbfsproto.Urgent, flight...)
	if errors.Is(err, conn.ErrLost) {
		return nil, fmt.Errorf("%w: %w", session.ErrAway, err)
	}
	for i, r := range replies {
		if walk, ok := r.(*lbfsproto.Rwalk); ok && len(walk.QIDs) < len(flight[i].(*lbfsproto.Twalk).Names) {
			return nil, linux.ENOENT
		}
	}
	if err != nil {
		return nil, err
	}
	return replies[len(replies)-1], nil
}

// copyTo reads up to a short reply, so that a small file takes one round trip.
func (h *handle) copyTo(ctx context.Context, w io.Writer) error {
	count := min(record.MaxData, h.conn.MSize()/2)
	for off := uint64(0); ; off += uint64(count) {
		r, err := h.do(ctx, &lbfsproto.Tread{Fid: h.fid, Offset: off, Count: count})
		if err != nil {
			return err
		}
		if n, err := w.Write(r.(*lbfsproto.Rread).Data); err != nil || n < int(count) {
			return err
		}
	}
}

// Read copies the file to w.
func (s *Synthetic) Read(ctx context.Context, w io.Writer) error {
	return s.with(ctx, func(h *handle) error {
		h.open(p9.ReadOnly)
		return h.copyTo(ctx, w)
	})
}

// Write copies r to the file, and returns what the file has to say to that.
func (s *Synthetic) Write(ctx context.Context, r io.Reader) ([]byte, error) {
	if strings.HasPrefix(s.Aname, record.Aname) && s.Path == record.CtlFile {
		return nil, refusal(linux.EINVAL, "the connection's ctl takes no text; write to FILE/ctl")
	}
	var answers strings.Builder
	err := s.with(ctx, func(h *handle) error {
		h.open(p9.ReadWrite)
		buf := make([]byte, min(ioSize, h.conn.MSize()/2))
		for off, ended := uint64(0), false; !ended; {
			n, err := io.ReadFull(r, buf)
			if ended = errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF); err != nil && !ended {
				return err
			}
			_, err = h.do(ctx, &lbfsproto.Twrite{Fid: h.fid, Offset: off, Data: buf[:n]})
			// After a refusal, the answers give its reason.
			if unread := h.copyTo(ctx, &answers); err != nil {
				return err
			} else if unread != nil {
				return unread
			}
			off += uint64(n)
		}
		_, err := h.do(ctx, &lbfsproto.Tclunk{Fid: h.fid}) // it runs a last line that has no newline
		return err
	})
	return []byte(answers.String()), err
}

// Stat returns the file's attributes.
func (s *Synthetic) Stat(ctx context.Context) (a record.Attr, err error) {
	err = s.with(ctx, func(h *handle) error {
		reply, err := h.do(ctx, &lbfsproto.Tgetattr{Fid: h.fid, Mask: p9.AttrMaskAll})
		if r, ok := reply.(*lbfsproto.Rgetattr); ok {
			a = record.Attr{
				ID: record.ID{Ino: r.QID.Path}, Mode: r.Attr.Mode, UID: r.Attr.UID, GID: r.Attr.GID,
				NLink: uint32(r.Attr.NLink), Size: int64(r.Attr.Size),
			}
		}
		return err
	})
	return a, err
}

// List returns the entries of a folder, which one reply holds.
func (s *Synthetic) List(ctx context.Context) (entries []record.Entry, err error) {
	err = s.with(ctx, func(h *handle) error {
		h.open(p9.ReadOnly)
		reply, err := h.do(ctx, &lbfsproto.Treaddir{Fid: h.fid, Count: h.conn.MSize() / 2})
		if err != nil {
			return err
		}
		for _, e := range reply.(*lbfsproto.Rreaddir).Entries {
			a, err := (&Synthetic{s.Session, s.Aname, path.Join(s.Path, e.Name)}).Stat(ctx)
			if err != nil {
				return err
			}
			entries = append(entries, record.Entry{Name: e.Name, Attr: a})
		}
		return nil
	})
	return entries, err
}
