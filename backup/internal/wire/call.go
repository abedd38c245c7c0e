package wire

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

const (
	// window is how many pieces of one call are under way at once.
	window = 12
	// A reply starts with the length of its body, and a byte that is 1 if the body is a Refusal.
	replyHeader = 5
)

var errNoHolder = errors.New("it is not `lbfs peer serve`, or is of another version")

// A call is one request and its reply, on a fid of its own.
type call struct {
	conn   *conn
	fid    lbfsproto.Fid
	out    []byte // the request is encoded here if it fits; may be nil
	expect int    // about how long the reply is, so that its reads need not wait for its header
	in     []byte // the reply goes here if it fits; may be nil
	sent   func() // if not nil, is called when the last of the request is on its way

	attached answer   // nil once it has been seen
	inFlight []answer // oldest first
}

// run takes one round trip, if both messages fit the window.
func (c *call) run(ctx context.Context, request []byte) (body []byte, refused bool, err error) {
	c.attached = c.conn.queue(&lbfsproto.Tattach{Fid: c.fid, Afid: lbfsproto.NoFid, Aname: attachName})
	c.inFlight = []answer{c.conn.queue(&lbfsproto.Tlopen{Fid: c.fid, Flags: p9.ReadWrite})}
	defer func() {
		c.conn.queue(&lbfsproto.Tclunk{Fid: c.fid})
		c.conn.link.Kick()
	}()
	for off := 0; off < len(request); off += pieceSize {
		if err := c.settle(ctx, window); err != nil {
			return nil, false, err
		}
		piece := request[off:min(off+pieceSize, len(request))]
		c.inFlight = append(c.inFlight, c.conn.queue(&lbfsproto.Twrite{Fid: c.fid, Offset: uint64(off), Data: piece}))
	}
	reply, err := c.read(ctx)
	if err != nil {
		return nil, false, err
	}
	return reply[replyHeader:], reply[replyHeader-1] == 1, nil
}

// settle waits until at most n of the request's messages are unanswered.
func (c *call) settle(ctx context.Context, n int) error {
	for len(c.inFlight) > n {
		if c.attached != nil {
			_, err := c.conn.wait(ctx, c.attached)
			if errors.Is(err, linux.ENOENT) {
				return errNoHolder
			} else if err != nil {
				return err
			}
			c.attached = nil
		}
		if _, err := c.conn.wait(ctx, c.inFlight[0]); err != nil {
			return err
		}
		c.inFlight = c.inFlight[1:]
	}
	return nil
}

func (c *call) read(ctx context.Context) ([]byte, error) {
	var reads []answer
	asked := 0
	askUpTo := func(length int) {
		for asked < length && len(reads) < window {
			reads = append(reads, c.conn.queue(&lbfsproto.Tread{Fid: c.fid, Offset: uint64(asked), Count: pieceSize}))
			asked += pieceSize
		}
	}
	askUpTo(replyHeader + c.expect)

	// With one piece still to go, the next sender can start without a gap on the link.
	if err := c.settle(ctx, 1); err != nil {
		return nil, err
	}
	if c.sent != nil {
		c.sent()
	}
	if err := c.settle(ctx, 0); err != nil {
		return nil, err
	}

	var reply []byte
	length := replyHeader
	for len(reply) < length {
		m, err := c.conn.wait(ctx, reads[0])
		if err != nil {
			return nil, err
		}
		reads = reads[1:]
		piece, ok := m.(*lbfsproto.Rread)
		if !ok {
			return nil, errNoHolder
		}
		if reply == nil && len(piece.Data) >= replyHeader {
			bodyLength := binary.LittleEndian.Uint32(piece.Data)
			if bodyLength > maxReply {
				return nil, fmt.Errorf("its reply of %d bytes is past the limit", bodyLength)
			}
			length += int(bodyLength)
			reply = slices.Grow(c.in[:0], min(length, c.expect+pieceSize))
		}
		if len(piece.Data) != min(pieceSize, length-len(reply)) {
			return nil, errors.New("its reply has the wrong length")
		}
		reply = append(reply, piece.Data...)
		askUpTo(length)
	}
	return reply, nil
}
