package lbfsproto

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

const (
	sizeField   = 4 // of a plain message; a packed one's length takes less
	plainHeader = sizeField + 1 + 2
)

// shortKinds are the kinds that share a packed message's first number with its
// tag: Tread, Rread, Twrite, Rwrite, Tclunk, Rclunk and Rlerror. Zero is none.
var shortKinds = [8]uint8{0, 116, 117, 118, 119, 120, 121, 7}

// A Packet is an encoded message on its way out.
type Packet struct {
	// Done, if set, is called once when the packet has been written, withdrawn
	// or lost with the link. It must not block.
	Done func()

	buffer     *Buffer
	head, data []byte // what is left to send; guarded by Link.mu once queued
	lane       Lane
	started    bool // guarded by Link.mu
}

func (p *Packet) size() int { return len(p.head) + len(p.data) }

func (p *Packet) finish() {
	p.buffer.Free()
	if p.Done != nil {
		p.Done()
	}
}

// sizeLimit is the longest message under an msize. Varints can be longer than
// the numbers that they stand for, so packed messages get a margin.
func sizeLimit(msize uint32, packed bool) int {
	if packed {
		return int(msize + msize/4)
	}
	return int(msize)
}

// encode makes a packet, which refers to the data of an Rread and copies all else.
func encode(tag Tag, m Message, packed bool, msize uint32) (*Packet, error) {
	p, room := new(Packet), 256
	switch m := m.(type) {
	case *Twrite:
		room = len(m.Data) + 32
	case *Rread:
		p.data = m.Data
	}
	p.buffer = NewBuffer(room)
	c := &codec.Coder{Buf: p.buffer.Bytes[:sizeField], Packed: packed}
	kind := m.kind()
	codeHeader(c, &kind, &tag)
	if n := len(p.data); n == 0 {
		m.code(c)
	} else if !packed {
		codec.Fixed(c, &n, 4)
	}
	p.head = c.Buf
	size := p.size()
	if packed {
		size -= sizeField
	}
	if c.Err != nil || size > sizeLimit(msize, packed) {
		p.buffer.Free()
		if c.Err != nil {
			return nil, fmt.Errorf("encode %s: %w: %w", nameOf(m), c.Err, linux.EINVAL)
		}
		return nil, fmt.Errorf("encode %s: %d bytes exceed the msize of %d: %w", nameOf(m), size, msize, linux.EMSGSIZE)
	}
	if packed {
		var length [sizeField]byte
		n := binary.PutUvarint(length[:], uint64(size))
		p.head = p.head[sizeField-n:]
		copy(p.head, length[:n])
	} else {
		binary.LittleEndian.PutUint32(p.head, uint32(size))
	}
	return p, nil
}

func codeHeader(c *codec.Coder, kind *uint8, tag *Tag) {
	if !c.Packed {
		codec.Fixed(c, kind, 1)
		codec.Fixed(c, tag, 2)
		return
	}
	u := uint32(*tag)<<3 | uint32(max(slices.Index(shortKinds[:], *kind), 0))
	codec.Uint(c, &u, 4)
	if u>>3 > math.MaxUint16 {
		c.Failf("tag out of range")
	}
	*tag = Tag(u >> 3)
	if short := shortKinds[u&7]; short != 0 {
		*kind = short
	} else {
		codec.Fixed(c, kind, 1)
	}
}

// An Arrival is a message that a Link has received.
type Arrival struct {
	Tag     Tag
	Lane    Lane
	Message Message // nil if Err is set
	Err     error   // wraps EOPNOTSUPP for an unknown type and EPROTO for bad fields; the link is still good
	Size    int     // bytes, before compression
	Buffer  *Buffer // holds the message's Data; nil unless LinkOptions.Pool is set
}

// decode reads a message that has lost its size field. The error is for one
// without a tag, which cannot even be answered.
func decode(b []byte, packed bool) (Arrival, error) {
	a := Arrival{Size: len(b)}
	c := &codec.Coder{Buf: b, Decoding: true, Packed: packed}
	var kind uint8
	codeHeader(c, &kind, &a.Tag)
	if c.Err != nil {
		return a, fmt.Errorf("bad message header: %w", c.Err)
	}
	m := newMessage(kind)
	if m == nil {
		a.Err = fmt.Errorf("unknown message type %d: %w", kind, linux.EOPNOTSUPP)
		return a, nil
	}
	m.code(c)
	if c.Finish() != nil {
		a.Err = fmt.Errorf("malformed %s: %w: %w", nameOf(m), c.Err, linux.EPROTO)
		return a, nil
	}
	a.Message = m
	return a, nil
}
