package tree

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
)

// ErrTooDeep is for a folder past MaxNesting.
var ErrTooDeep = fmt.Errorf("it is more than %d folders deep", MaxNesting)

// NameOf returns the name in a snapshot for a path as it was typed: cleaned,
// and without the slashes and ".." that it starts with. The top is "".
func NameOf(typed string) string { return path.Clean("/" + typed)[1:] }

// Lookup finds the entry with a name below root. It follows no link.
func (source Source) Lookup(ctx context.Context, root *Entry, name string) (*Entry, error) {
	entry := root
	if name == "" {
		return entry, nil
	}
	for part := range strings.SplitSeq(name, "/") {
		var listing Listing
		if entry.Type() == Folder {
			var err error
			listing, err = source.Listing(ctx, entry.Content)
			if err != nil {
				return nil, err
			}
		}
		entry = listing.Find(part)
		if entry == nil {
			return nil, &fs.PathError{Op: "find", Path: name, Err: errors.New("the snapshot has no such name; `lbfs backup list SNAPSHOT` shows its names")}
		}
	}
	return entry, nil
}

// Walk calls visit for an entry and all below it, each folder before its entries.
func (source Source) Walk(ctx context.Context, name string, entry *Entry, visit func(name string, e *Entry) error) error {
	if err := visit(name, entry); err != nil || entry.Type() != Folder {
		return err
	}
	if strings.Count(name, "/") > MaxNesting {
		return ErrTooDeep
	}
	listing, err := source.Listing(ctx, entry.Content)
	if err != nil {
		return fmt.Errorf("listing %q: %w", name, err)
	}
	for i := range listing {
		if err := source.Walk(ctx, path.Join(name, listing[i].Name), &listing[i], visit); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// A Marker finds the chunks that snapshots need. What several share is read once.
type Marker struct {
	source Source
	mark   func(secret.ChunkID) bool
	done   map[markedKey]Damage
}

type markedKey struct {
	content [sha256.Size]byte
	kind    Type
}

// Damage is what a tree lacks.
type Damage struct {
	Entries int   // that cannot be restored whole; a folder that cannot be listed is one
	Err     error // why a folder or a list of pieces could not be read, which hides what else is needed
}

// NewMarker returns a Marker that calls mark for each chunk, perhaps more than
// once. mark reports whether the chunk can be had.
func NewMarker(source Source, mark func(secret.ChunkID) bool) *Marker {
	return &Marker{source: source, mark: mark, done: map[markedKey]Damage{}}
}

// Mark marks all that a snapshot needs.
func (m *Marker) Mark(ctx context.Context, s *Snapshot) Damage { return m.entry(ctx, &s.Root, 0) }

func (m *Marker) entry(ctx context.Context, e *Entry, nesting int) Damage {
	if e.Type() != Folder && e.Content.Depth == 0 {
		return m.content(ctx, e, nesting)
	}
	key := markedKey{sha256.Sum256(codec.Append(nil, &e.Content)), e.Type()}
	damage, done := m.done[key]
	if !done {
		damage = m.content(ctx, e, nesting)
		m.done[key] = damage
	}
	return damage
}

func (m *Marker) content(ctx context.Context, e *Entry, nesting int) (damage Damage) {
	mark := func(id secret.ChunkID) {
		if !m.mark(id) {
			damage.Entries = 1
		}
	}
	marking := Source(func(ctx context.Context, id secret.ChunkID) ([]byte, error) {
		mark(id)
		return m.source(ctx, id)
	})
	if e.Type() != Folder {
		pieces, err := marking.Pieces(ctx, e.Content)
		if err != nil {
			return Damage{Entries: 1, Err: err}
		}
		for _, piece := range pieces {
			if !piece.IsHole() {
				mark(piece.ID)
			}
		}
		return damage
	}

	listing, err := marking.Listing(ctx, e.Content)
	if nesting > MaxNesting {
		err = ErrTooDeep
	}
	if err := cmp.Or(err, ctx.Err()); err != nil {
		return Damage{Entries: 1, Err: err}
	}
	for i := range listing {
		below := m.entry(ctx, &listing[i], nesting+1)
		damage.Entries += below.Entries
		damage.Err = cmp.Or(damage.Err, below.Err)
	}
	return damage
}
