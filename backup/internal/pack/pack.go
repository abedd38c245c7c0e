// Package pack is the format of what holders keep. Chunks are compressed
// together in runs, and runs are gathered into a pack:
//
//	age(length of the index, index, run, run, ..., padding)
//
// docs/backup-format.md has the fields.
package pack

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/chunkdb"
)

// The limits of the format.
const (
	MaxSize      = 16 << 20 // of a sealed pack
	MaxRunSize   = 2 << 20  // before compression
	MaxRunChunks = 1 << 13
	MaxRuns      = 1 << 12
	maxIndexSize = 4 << 20
)

const (
	lengthSize  = 4 // of the field before the index
	paddingUnit = 8 << 10
)

// A Kind says what a pack's chunks are part of.
type Kind uint8

// Owners keep copies of their packs of kind Tree, so those hold no file's contents.
const (
	Data Kind = iota // contents of files
	Tree             // folders, and lists of chunks
)

// An Index lists a pack's chunks.
type Index struct {
	Kind Kind
	Runs []Run
}

// A Run describes chunks that are one zstd frame.
type Run struct {
	Stored int // the frame's length
	Chunks []Chunk
}

// A Chunk is an entry of an index.
type Chunk struct {
	ID  secret.ChunkID
	Len int
}

// Code implements codec.Value.
func (x *Index) Code(c *codec.Coder) {
	c.Version("a pack", 1)
	codec.Uint(c, &x.Kind, Tree)
	codec.List(c, &x.Runs, MaxRuns, (*Run).code)
}

func (r *Run) code(c *codec.Coder) {
	codec.Uint(c, &r.Stored, 2*MaxRunSize)
	codec.List(c, &r.Chunks, MaxRunChunks, func(chunk *Chunk, c *codec.Coder) {
		c.Fixed(chunk.ID[:])
		codec.Uint(c, &chunk.Len, chunkdb.MaxSize)
	})
	c.Require(r.Size() <= MaxRunSize, "a run is too long")
}

// Size returns the length of the chunks together.
func (r *Run) Size() int {
	size := 0
	for _, chunk := range r.Chunks {
		size += chunk.Len
	}
	return size
}

// RunSpans returns where each run lies in the decrypted pack.
func (x *Index) RunSpans() []Span {
	spans := make([]Span, len(x.Runs))
	at := int64(lengthSize + len(codec.Append(nil, x)))
	for i, run := range x.Runs {
		spans[i] = Span{Off: at, Len: int64(run.Stored)}
		at = spans[i].End()
	}
	return spans
}

// SealedSize returns the length of the pack, which no holder's word is needed for.
func (x *Index) SealedSize() int64 {
	length := lengthSize + len(codec.Append(nil, x))
	for _, run := range x.Runs {
		length += run.Stored
	}
	padded := secret.PaddedLength(length, paddingUnit)
	blocks := (padded + blockSize - 1) / blockSize
	return int64(HeaderSize + padded + blocks*(sealedBlockSize-blockSize))
}

// Seal appends to dst a pack of an index and the frames of its runs.
func Seal(dst []byte, k *secret.Keys, index *Index, frames [][]byte) ([]byte, error) {
	head := codec.Append(make([]byte, lengthSize), index)
	binary.LittleEndian.PutUint32(head, uint32(len(head)-lengthSize))
	return k.Seal(dst, paddingUnit, append([][]byte{head}, frames...)...)
}

// A ShortError says how much of a pack ReadIndex needs.
type ShortError struct{ Need int64 }

func (e ShortError) Error() string { return fmt.Sprintf("the index takes the first %d bytes", e.Need) }

// ReadIndex decodes the index, given the start of a pack of the given size.
// If start is too short, the error is a ShortError.
func ReadIndex(k *secret.Keys, start []byte, size int64) (*Index, error) {
	needs := func(plainLen int64) error {
		if need := sealedSpan(Span{Len: plainLen}, size).End(); need > int64(len(start)) {
			return ShortError{need}
		}
		return nil
	}
	if err := needs(lengthSize); err != nil {
		return nil, err
	}
	plain, err := k.Open(start)
	if err != nil {
		return nil, err
	}
	var length uint32
	if err := binary.Read(plain, binary.LittleEndian, &length); err != nil {
		return nil, err
	}
	if length > maxIndexSize {
		return nil, fmt.Errorf("%w: the index is too long", codec.ErrMalformed)
	}
	if err := needs(lengthSize + int64(length)); err != nil {
		return nil, err
	}
	encoded := make([]byte, length)
	if _, err := io.ReadFull(plain, encoded); err != nil {
		return nil, err
	}
	index := new(Index)
	return index, codec.Decode(encoded, index)
}

// An Effort says how hard to compress.
type Effort int

// Thorough takes a few times as long as Quick, and pays where the link is slow.
const (
	Quick Effort = iota
	Thorough
)

// Compressors is the most runs that are compressed at once, which bounds memory.
const Compressors = 4

var encoders = [...]func() *zstd.Encoder{
	Quick:    lazyEncoder(zstd.SpeedFastest),
	Thorough: lazyEncoder(zstd.SpeedBetterCompression),
}

func lazyEncoder(level zstd.EncoderLevel) func() *zstd.Encoder {
	return sync.OnceValue(func() *zstd.Encoder {
		// The options are constant and valid.
		encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithEncoderCRC(false),
			zstd.WithWindowSize(MaxRunSize), zstd.WithEncoderConcurrency(Compressors), zstd.WithLowerEncoderMem(true),
			zstd.WithAllLitEntropyCompression(true)) // else Quick leaves text as it is if nothing in it repeats
		return encoder
	})
}

var decoder = sync.OnceValue(func() *zstd.Decoder {
	// The options are constant and valid.
	d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(2*MaxRunSize))
	return d
})

// Compress returns the frame for the chunks of a run, which data holds one after another.
func Compress(data []byte, effort Effort) []byte {
	buf := frameBuffers.Get().(*[]byte)
	defer frameBuffers.Put(buf)
	*buf = encoders[effort]().EncodeAll(data, (*buf)[:0])
	return slices.Clone(*buf)
}

var frameBuffers = sync.Pool{New: func() any { return new([]byte) }}

// ReadRun appends the chunks of the run at span to dst, one after another. The
// caller checks each against its name.
func ReadRun(dst []byte, plain io.ReaderAt, span Span) ([]byte, error) {
	buf := frameBuffers.Get().(*[]byte)
	defer frameBuffers.Put(buf)
	*buf = slices.Grow((*buf)[:0], int(span.Len))
	frame := (*buf)[:span.Len]
	n, err := plain.ReadAt(frame, span.Off)
	if err != nil && (n < len(frame) || !errors.Is(err, io.EOF)) {
		return nil, err
	}
	return decoder().DecodeAll(frame, dst)
}
