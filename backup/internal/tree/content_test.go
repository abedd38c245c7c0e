package tree

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"

	"github.com/lbfs9p/lbfs/backup/internal/secret"
)

func TestALongListComesBackAndAnEditStoresLittleOfIt(t *testing.T) {
	name := func(data []byte) secret.ChunkID {
		sum := sha256.Sum256(data)
		return secret.ChunkID(sum[:])
	}
	chunks := map[secret.ChunkID][]byte{}
	stored := 0
	sink := Sink(func(chunk []byte) (secret.ChunkID, error) {
		if chunks[name(chunk)] == nil {
			chunks[name(chunk)] = chunk
			stored += len(chunk)
		}
		return name(chunk), nil
	})
	source := Source(func(_ context.Context, id secret.ChunkID) ([]byte, error) { return chunks[id], nil })

	var pieces []Piece
	for i := range 100_000 {
		pieces = append(pieces, Piece{name(fmt.Append(nil, i)), 10_000})
	}
	edited := slices.Insert(slices.Clone(pieces), 54321, Piece{Len: 1 << 40})
	for _, want := range [][]Piece{pieces[:1], pieces[:9], pieces, edited} {
		stored = 0
		content, err := sink.PutPieces(want)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := source.Pieces(t.Context(), content); !slices.Equal(got, want) {
			t.Errorf("%d pieces came back as %d, %v", len(want), len(got), err)
		}
	}
	if stored > 20_000 {
		t.Errorf("one more piece in a list of 1.8 MB stored %d bytes", stored)
	}
}
