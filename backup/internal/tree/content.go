package tree

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/chunkdb"
)

const (
	// A list of more than maxInline pieces is stored in chunks of its own, so
	// that an edit in a large file stores only a part of it again.
	maxInline = 8
	maxDepth  = 8
	// maxEncoded bounds a listing or a list of pieces, which are held in memory.
	maxEncoded = 1 << 30
	maxPieces  = maxEncoded / len(secret.ChunkID{})
)

// A Piece is a chunk or, with a zero ID, a hole.
type Piece struct {
	ID  secret.ChunkID
	Len int64
}

// IsHole reports whether the piece is zeros that are not stored.
func (p Piece) IsHole() bool { return p.ID == secret.ChunkID{} }

// Code implements codec.Value.
func (p *Piece) Code(c *codec.Coder) {
	c.Fixed(p.ID[:])
	codec.Uint(c, &p.Len, math.MaxInt64)
	c.Require(p.Len > 0 && (p.IsHole() || p.Len <= chunkdb.MaxSize), "a piece has an impossible length")
}

type pieceList []Piece

// Code implements codec.Value.
func (l *pieceList) Code(c *codec.Coder) { codec.List(c, (*[]Piece)(l), maxPieces, (*Piece).Code) }

// Content stands for a stream of bytes. At depth 0, Pieces are the stream. At
// depth n, they are an encoded list of the pieces of depth n-1.
type Content struct {
	Size   int64
	Depth  int
	Pieces []Piece
}

// Code implements codec.Value.
func (t *Content) Code(c *codec.Coder) {
	codec.Uint(c, &t.Size, math.MaxInt64)
	codec.Uint(c, &t.Depth, maxDepth)
	(*pieceList)(&t.Pieces).Code(c)
}

// A Sink stores a chunk of a listing or of a list of pieces, and returns its name.
type Sink func(chunk []byte) (secret.ChunkID, error)

// A Source returns a chunk that it has checked against its name.
type Source func(context.Context, secret.ChunkID) ([]byte, error)

// ErrTooLarge is for a folder or a file whose list would not fit in memory.
var ErrTooLarge = fmt.Errorf("the list of its entries or chunks is past the limit of %d bytes", maxEncoded)

// put stores data as the chunks that end at the given offsets.
func (sink Sink) put(data []byte, ends []int) ([]Piece, error) {
	if len(data) > maxEncoded {
		return nil, ErrTooLarge
	}
	pieces := make([]Piece, len(ends))
	start := 0
	for i, end := range ends {
		id, err := sink(data[start:end])
		if err != nil {
			return nil, err
		}
		pieces[i] = Piece{id, int64(end - start)}
		start = end
	}
	return pieces, nil
}

// putList stores a list of pieces. Names do not compress, and one changed chunk
// should not cost as much again in them, so it is cut finer than a file is:
// after one piece in 64, chosen by its name.
func (sink Sink) putList(list pieceList) ([]Piece, error) {
	const shortest, longest = 512, 16 << 10
	data := binary.AppendUvarint(nil, uint64(len(list)))
	var ends []int
	start := 0
	for i := range list {
		data = codec.Append(data, &list[i])
		length := len(data) - start
		if list[i].ID[0]%64 == 1 && length >= shortest || length >= longest || i == len(list)-1 {
			start = len(data)
			ends = append(ends, start)
		}
	}
	return sink.put(data, ends)
}

// PutPieces returns the Content of the stream that pieces make up.
func (sink Sink) PutPieces(pieces []Piece) (Content, error) {
	content := Content{Pieces: pieces}
	for _, piece := range pieces {
		content.Size += piece.Len
	}
	for len(content.Pieces) > maxInline {
		shorter, err := sink.putList(content.Pieces)
		if err != nil {
			return Content{}, err
		}
		content.Pieces = shorter
		content.Depth++
	}
	return content, nil
}

// PutListing stores a folder's entries.
func (sink Sink) PutListing(listing Listing) (Content, error) {
	if len(listing) > maxEntries {
		return Content{}, ErrTooLarge
	}
	data := codec.Append(nil, &listing)
	var ends []int
	for _, chunk := range chunkdb.Split(data, 0) {
		ends = append(ends, int(chunk.Off)+int(chunk.Len))
	}
	pieces, err := sink.put(data, ends)
	if err != nil {
		return Content{}, err
	}
	return sink.PutPieces(pieces)
}

func (source Source) decode(ctx context.Context, pieces []Piece, v codec.Value) error {
	var data []byte
	for _, piece := range pieces {
		chunk, err := source(ctx, piece.ID)
		if err != nil {
			return err
		}
		data = append(data, chunk...)
		if len(data) > maxEncoded {
			return ErrTooLarge
		}
	}
	return codec.Decode(data, v)
}

// Pieces returns the pieces of the stream itself, which add up to its size.
func (source Source) Pieces(ctx context.Context, content Content) ([]Piece, error) {
	pieces := content.Pieces
	for range content.Depth {
		var longer pieceList
		if err := source.decode(ctx, pieces, &longer); err != nil {
			return nil, err
		}
		pieces = longer
	}
	left := content.Size
	for _, piece := range pieces {
		left = max(-1, left-piece.Len)
	}
	if left != 0 {
		return nil, fmt.Errorf("%w: the pieces do not add up to the size", codec.ErrMalformed)
	}
	return pieces, nil
}

// Listing returns a folder's entries.
func (source Source) Listing(ctx context.Context, content Content) (Listing, error) {
	pieces, err := source.Pieces(ctx, content)
	if err != nil {
		return nil, err
	}
	var listing Listing
	if err := source.decode(ctx, pieces, &listing); err != nil {
		return nil, err
	}
	return listing, nil
}
