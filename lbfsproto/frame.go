package lbfsproto

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pierrec/lz4/v4"
)

const (
	maxFrame = 128<<10 - 1 // bytes in a frame, before and after compression
	ackEvery = 4 << 10     // an ack is due when so many bytes have none
	ackLane  = lanes       // the lane field of an ack

	// zstd takes megabytes, which a link that only ever says a few words is spared.
	zstdAfter = 512
	minAlone  = 256 // a shorter frame hardly shrinks without a history
)

// A frameCodec says how a frame's payload is stored.
type frameCodec uint8

const (
	codecRaw    frameCodec = iota
	codecLZ4               // one LZ4 block that stands alone
	codecZstd              // a compressed block of the link's zstd stream
	codecStored            // a raw block of that stream
)

// In the lane of acks, any other codec than zero makes the frame a notice. They came with revision 2.
const (
	noticeAlone  frameCodec = iota + 1 // please end your zstd stream after each frame
	noticeResume                       // you need no longer do so
	noticeEnd                          // my zstd stream ends here
)

type frameHeader struct {
	length int // of the payload; for an ack, the bytes acknowledged
	lane   Lane
	codec  frameCodec
}

func (h frameHeader) append(b []byte) []byte {
	return binary.AppendUvarint(b, uint64(h.length)<<4|uint64(h.codec)<<2|uint64(h.lane))
}

// appendAck acknowledges n more bytes, the last of which arrived at a stamp.
func appendAck(b []byte, n int, arrived stamp) []byte {
	for ; n > 0; n -= maxFrame {
		b = frameHeader{length: min(n, maxFrame), lane: ackLane}.append(b)
		b = binary.LittleEndian.AppendUint16(b, uint16(arrived))
	}
	return b
}

func readFrameHeader(r io.ByteReader) (h frameHeader, size int, err error) {
	for u := 0; size < 3; {
		b, err := r.ReadByte()
		if err != nil {
			return h, 0, err
		}
		u |= int(b&0x7f) << (7 * size)
		if size++; b < 0x80 {
			return frameHeader{u >> 4, Lane(u & 3), frameCodec(u >> 2 & 3)}, size, nil
		}
	}
	return h, 0, errors.New("a frame header is longer than 3 bytes")
}

// A framer compresses the frames of one direction.
type framer struct {
	wish     Compression
	raw      []byte  // the next frame's content
	total    int64   // bytes framed so far
	ratio    float64 // of the last long frame: raw bytes per byte on the wire
	noise    [lanes]noiseFilter
	tuner    tuner
	lz4      *lz4.Compressor
	lz4Block []byte

	zstd       *zstdWriter // or nil; always nil while alone
	alone      bool        // each frame is a zstd stream of its own
	streaming  bool        // a stream has begun, and the peer has not been told of its end
	askedAlone bool        // the peer's last notice from us was noticeAlone
}

// trim lets go of the buffers.
func (f *framer) trim() {
	f.raw = nil
	f.lz4 = nil
	f.lz4Block = nil
}

// rawSize returns how much content makes a frame of about wireSize. It trusts
// the last ratio only so far, because the data may change.
func (f *framer) rawSize(wireSize int) int {
	return min(int(float64(wireSize)*min(max(f.ratio, 1), 4)), maxFrame)
}

// appendFrame appends f.raw as a frame. Nearby says that the round trip is short.
func (f *framer) appendFrame(b []byte, lane Lane, nearby bool) ([]byte, error) {
	start, method := time.Now(), f.wish
	long := len(f.raw) >= minFrame
	if method == CompressAuto {
		if method = CompressZstd; long {
			method = f.tuner.choose(start)
		}
	}
	f.total += int64(len(f.raw))
	tooLittle := f.total < zstdAfter || f.alone && len(f.raw) < minAlone
	if method != CompressNone && (tooLittle && method == CompressZstd || long && f.noise[lane].skip(f.raw)) {
		method = CompressNone
	}
	kind, payload, err := f.compress(method)
	if err != nil {
		return b, err
	}
	if long {
		f.ratio = float64(len(f.raw)) / float64(len(payload))
		if method != CompressNone {
			f.noise[lane].tried(f.ratio)
		}
		f.tuner.framed(start, time.Now(), method, len(f.raw), len(payload), nearby)
	}
	return append(frameHeader{len(payload), lane, kind}.append(b), payload...), nil
}

// compress never returns more bytes than f.raw has. It may overwrite those.
func (f *framer) compress(method Compression) (frameCodec, []byte, error) {
	switch method {
	case CompressZstd:
		f.streaming = true
		if f.alone {
			return blockAlone(f.raw)
		}
		if f.zstd == nil {
			f.zstd = new(zstdWriter)
		}
		return f.zstd.block(f.raw)
	case CompressLZ4:
		if f.lz4 == nil {
			f.lz4, f.lz4Block = new(lz4.Compressor), make([]byte, lz4.CompressBlockBound(maxFrame))
		}
		if n, err := f.lz4.CompressBlock(f.raw, f.lz4Block); err == nil && n > 0 && n < len(f.raw) {
			return codecLZ4, f.lz4Block[:n], nil
		}
	}
	return codecRaw, f.raw, nil
}

// An unframer undoes a framer.
type unframer struct {
	lane       Lane
	rest       []byte // what is left of the current frame's content
	assemblies [lanes]assembly
	buffer     *Buffer     // holds rest; or nil
	zstd       *zstdReader // nil between streams
}

// release lets go of the current frame, all of which has been taken.
func (u *unframer) release() {
	u.buffer.Free()
	u.buffer = nil
	u.rest = nil
}

func (u *unframer) endStream() {
	if u.zstd != nil {
		u.zstd.retire()
		u.zstd = nil
	}
}

// read makes the frame with header h the current one.
func (u *unframer) read(r io.Reader, h frameHeader) error {
	if h.length == 0 {
		return errors.New("a frame is empty")
	}
	payload := NewBuffer(h.length)
	if _, err := io.ReadFull(r, payload.Bytes); err != nil {
		return err
	}
	u.lane = h.lane
	if h.codec == codecRaw {
		u.buffer, u.rest = payload, payload.Bytes
		return nil
	}
	defer payload.Free()
	u.buffer = NewBuffer(maxFrame + 1) // the byte more shows up a frame that is too long
	var n int
	var err error
	if h.codec == codecLZ4 {
		n, err = lz4.UncompressBlock(payload.Bytes, u.buffer.Bytes)
	} else {
		if u.zstd == nil {
			u.zstd = idleReaders.Get().(*zstdReader)
		}
		n, err = u.zstd.block(h.codec, payload.Bytes, u.buffer.Bytes)
	}
	if err == nil && n > maxFrame {
		err = fmt.Errorf("it holds more than %d bytes", maxFrame)
	}
	if err != nil {
		return fmt.Errorf("decompress a frame: %w", err)
	}
	u.rest = u.buffer.Bytes[:n]
	return nil
}
