package tree

import (
	"context"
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

type pieceList []Piece

// Code implements codec.Value.
func (l *pieceList) Code(c *codec.Coder) {
	codec.List(c, (*[]Piece)(l), maxPieces, func(p *Piece, c *codec.Coder) {
		c.Fixed(p.ID[:])
		codec.Uint(c, &p.Len, math.MaxInt64)
		c.Require(p.Len > 0 && (p.IsHole() || p.Len <= chunkdb.MaxSize), "a piece has an impossible length")
	})
}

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

func (sink Sink) split(data []byte) ([]Piece, error) {
	if len(data) > maxEncoded {
		return nil, ErrTooLarge
	}
	var pieces []Piece
	for _, chunk := range chunkdb.Split(data, 0) {
		id, err := sink(data[chunk.Off:][:chunk.Len])
		if err != nil {
			return nil, err
		}
		pieces = append(pieces, Piece{id, int64(chunk.Len)})
	}
	return pieces, nil
}

// PutPieces returns the Content of the stream that pieces make up.
func (sink Sink) PutPieces(pieces []Piece) (Content, error) {
	content := Content{Pieces: pieces}
	for _, piece := range pieces {
		content.Size += piece.Len
	}
	for len(content.Pieces) > maxInline {
		shorter, err := sink.split(codec.Append(nil, (*pieceList)(&content.Pieces)))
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
	pieces, err := sink.split(codec.Append(nil, &listing))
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
