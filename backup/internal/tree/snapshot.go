package tree

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"path"
	"slices"
	"strings"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
)

// MaxSources is the most paths that one save takes.
const MaxSources = 1000

// A Snapshot is the sealed body of a record.
type Snapshot struct {
	// Sequence is above that of every snapshot that its author knew, so the
	// order holds when a clock is wrong.
	Sequence int64
	Time     Time
	Host     string
	Sources  []Origin
	Degree   int
	Files    int64 // all entries but folders
	Bytes    int64
	Skipped  int64 // files and folders that could not be read
	Root     Entry
	// Packs is where its chunks were when it was saved. It spares a new machine
	// the indexes of all the others, unless a forget has moved some since.
	Packs pack.Filter

	Record *ledger.Record // that it came in
}

// An Origin is a path that was given to the save.
type Origin struct {
	Path string // absolute
	Name string // in the snapshot
}

// Code implements codec.Value.
func (s *Snapshot) Code(c *codec.Coder) {
	c.Version("a snapshot", 1)
	codec.Uint(c, &s.Sequence, math.MaxInt64-1)
	s.Time.code(c)
	c.String(&s.Host, maxName)
	codec.List(c, &s.Sources, MaxSources, func(o *Origin, c *codec.Coder) {
		c.String(&o.Path, 1<<16)
		c.String(&o.Name, 1<<16)
	})
	codec.Uint(c, &s.Degree, pack.MaxDegree)
	codec.Uint(c, &s.Files, math.MaxInt64)
	codec.Uint(c, &s.Bytes, math.MaxInt64)
	codec.Uint(c, &s.Skipped, math.MaxInt64)
	s.Packs.Code(c)
	s.Root.Code(c)
	c.Require(s.Root.Type() == Folder, "the top is not a folder")
}

// Seal returns the body of the snapshot's record.
func (s *Snapshot) Seal(k *secret.Keys) ([]byte, error) {
	const paddingUnit = 512
	return k.Seal(nil, paddingUnit, codec.Append(nil, s))
}

// ShortID is how the snapshot is shown. Any longer or shorter start of its record's ID names it too.
func (s *Snapshot) ShortID() string { return s.Record.ID.String()[:8] }

// Paths returns what was saved.
func (s *Snapshot) Paths() []string {
	paths := make([]string, len(s.Sources))
	for i, source := range s.Sources {
		paths[i] = source.Path
	}
	return paths
}

// Series is the same for the snapshots of the same paths on one host.
func (s *Snapshot) Series() string {
	return fmt.Sprintf("%q %q", s.Host, slices.Sorted(slices.Values(s.Paths())))
}

// Resolve returns the name in the snapshot for a path. That is either such a
// name, or where the file was when it was saved.
func (s *Snapshot) Resolve(typed string) string {
	for _, source := range s.Sources {
		below, ok := strings.CutPrefix(path.Clean(typed)+"/", strings.TrimSuffix(source.Path, "/")+"/")
		if ok && path.IsAbs(typed) {
			return NameOf(source.Name + "/" + below)
		}
	}
	return NameOf(typed)
}

// Snapshots opens those in a ledger, and returns them oldest first.
func Snapshots(k *secret.Keys, state *ledger.State) ([]*Snapshot, error) {
	var all []*Snapshot
	for _, record := range state.OfKind(ledger.Snapshot) {
		s := &Snapshot{Record: record}
		if err := s.open(k); err != nil {
			return nil, fmt.Errorf("snapshot %s: %w", s.ShortID(), err)
		}
		all = append(all, s)
	}
	slices.SortStableFunc(all, func(a, b *Snapshot) int {
		return cmp.Or(cmp.Compare(a.Sequence, b.Sequence), a.Time.Time().Compare(b.Time.Time()))
	})
	return all, nil
}

func (s *Snapshot) open(k *secret.Keys) error {
	plain, err := k.Open(s.Record.Body)
	if err != nil {
		return err
	}
	padded, err := io.ReadAll(plain)
	if err != nil {
		return err
	}
	_, err = codec.DecodePrefix(padded, s)
	return err
}

// Pick returns the snapshot that "latest" or the start of an ID names.
func Pick(all []*Snapshot, name string) (*Snapshot, error) {
	if len(all) == 0 {
		return nil, errors.New("this key has no snapshot in this group; check --key and --group")
	}
	if name == "latest" {
		return all[len(all)-1], nil
	}
	const shortest = 4
	if len(name) < shortest {
		return nil, fmt.Errorf("%q names no snapshot; give \"latest\", or at least %d digits of an ID", name, shortest)
	}
	matches := slices.DeleteFunc(slices.Clone(all), func(s *Snapshot) bool {
		return !strings.HasPrefix(s.Record.ID.String(), strings.ToLower(name))
	})
	switch len(matches) {
	case 0:
		return nil, fmt.Errorf("there is no snapshot %.70q; `lbfs backup list` shows them", name)
	case 1:
		return matches[0], nil
	}
	return nil, fmt.Errorf("%d snapshots start with %q; `lbfs backup list --json` shows whole IDs", len(matches), name)
}
