package lbfsproto

import (
	"bytes"
	"errors"
	"io"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// A stream is one zstd frame (RFC 8878) with a block per frame of ours. The zstd
// frame header and the block headers say nothing that the receiver does not
// know, so they are cut off and made anew.
const (
	zstdWindowLog   = 21
	zstdBlockHeader = 3

	blockRaw        = 0
	blockRLE        = 1
	blockCompressed = 2
)

var zstdFrameHeader = []byte{0x28, 0xb5, 0x2f, 0xfd, 0, (zstdWindowLog - 10) << 3}

var errZstdLayout = errors.New("zstd did not write exactly one block")

type zstdWriter struct {
	encoder *zstd.Encoder
	out     bytes.Buffer
	begun   bool // the stream's header has been written
}

// spareWriters are lent to the links that keep no history. One that is never needed takes no memory.
var spareWriters = func() chan *zstdWriter {
	spares := make(chan *zstdWriter, min(runtime.GOMAXPROCS(0)+1, 8))
	for range cap(spares) {
		spares <- new(zstdWriter)
	}
	return spares
}()

// blockAlone is block for a stream of its own. The payload takes the place of raw.
func blockAlone(raw []byte) (frameCodec, []byte, error) {
	w := <-spareWriters
	defer func() { spareWriters <- w }()
	w.begun = false
	kind, payload, err := w.block(raw)
	if err == nil && len(payload) > len(raw) {
		return codecStored, raw, nil
	}
	return kind, raw[:copy(raw, payload)], err
}

// block adds raw to the history, and returns a payload that is valid until the next call.
func (w *zstdWriter) block(raw []byte) (frameCodec, []byte, error) {
	skip := 0
	if w.encoder == nil {
		var err error
		w.encoder, err = zstd.NewWriter(&w.out, zstd.WithEncoderLevel(zstd.SpeedBetterCompression),
			zstd.WithWindowSize(1<<zstdWindowLog), zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false))
		if err != nil {
			return 0, nil, err
		}
	}
	if !w.begun {
		w.begun = true
		w.encoder.Reset(&w.out)
		skip = len(zstdFrameHeader)
	}
	w.out.Reset()
	if _, err := w.encoder.Write(raw); err != nil {
		return 0, nil, err
	}
	if err := w.encoder.Flush(); err != nil {
		return 0, nil, err
	}
	b, ok := bytes.CutPrefix(w.out.Bytes(), zstdFrameHeader[:skip])
	if !ok || len(b) <= zstdBlockHeader {
		return 0, nil, errZstdLayout
	}
	header, payload := int(b[0])|int(b[1])<<8|int(b[2])<<16, b[zstdBlockHeader:]
	switch kind, size := header>>1&3, header>>3; {
	case kind == blockCompressed && size == len(payload) && size <= maxFrame:
		return codecZstd, payload, nil
	case kind == blockRaw && size == len(raw), kind == blockRLE && size == len(raw) && size <= 5:
		return codecStored, raw, nil
	case kind == blockRLE && size == len(raw):
		// The same as a compressed block: a run of literals, and no sequences.
		return codecZstd, []byte{byte(size<<4) | 0b1101, byte(size >> 4), byte(size >> 12), raw[0], 0}, nil
	}
	return 0, nil, errZstdLayout
}

type zstdReader struct {
	decoder *zstd.Decoder
	in      bytes.Buffer
	begun   bool // the decoder has been given a stream's header
}

var idleReaders = sync.Pool{New: func() any { return new(zstdReader) }}

// retire ends the stream, and gives r to its next user.
func (r *zstdReader) retire() {
	r.begun = false
	idleReaders.Put(r)
}

// block decodes one block into content, which has room for the longest.
func (r *zstdReader) block(kind frameCodec, payload, content []byte) (int, error) {
	if r.decoder == nil {
		// With a concurrency of one it starts no goroutine, and needs no Close.
		var err error
		r.decoder, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(1<<zstdWindowLog))
		if err != nil {
			return 0, err
		}
	}
	if !r.begun {
		r.begun = true
		r.in.Reset()
		// Given a bytes.Buffer as such, the decoder would take it for the whole stream.
		if err := r.decoder.Reset(struct{ io.Reader }{&r.in}); err != nil {
			return 0, err
		}
		r.in.Write(zstdFrameHeader)
	}
	header := len(payload)<<3 | blockRaw<<1
	if kind == codecZstd {
		header = len(payload)<<3 | blockCompressed<<1
	}
	r.in.Write([]byte{byte(header), byte(header >> 8), byte(header >> 16)})
	r.in.Write(payload)
	return r.decoder.Read(content)
}
