package ledger

import (
	"cmp"
	"crypto/sha256"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
)

// A Digest is the same for two ledgers only if they have the same records.
type Digest [sha256.Size]byte

// A State is what a ledger's records add up to. It never changes.
type State struct {
	Records []*Record // those that are neither retired nor expired, by ID
	Digest  Digest
	Newest  Generation

	// MaxDegree caps the degree on every label: it is the highest that a record
	// asks for, or the format's limit if none does. Labels only rise, so this is
	// what brings packs down when the snapshot that raised them is forgotten.
	MaxDegree int

	// Condemned are the packs that any tombstone names. No save may begin to rely on one.
	Condemned map[pack.ID]bool
	// Dead are those of Condemned that nothing can still rely on. Holders delete these.
	Dead map[pack.ID]bool
}

func newState(records []*Record) *State {
	slices.SortFunc(records, func(a, b *Record) int { return a.ID.Compare(b.ID) })
	s := &State{Records: records, Condemned: map[pack.ID]bool{}, Dead: map[pack.ID]bool{}}
	digest := sha256.New()
	for _, r := range records {
		digest.Write(r.ID[:])
		s.MaxDegree = max(s.MaxDegree, r.Degree)
		if len(r.Packs) == 0 {
			continue
		}
		s.Newest = max(s.Newest, r.Generation)
		inForce := !slices.ContainsFunc(records, r.suspendedBy)
		for _, id := range r.Packs {
			s.Condemned[id] = true
			if inForce {
				s.Dead[id] = true
			}
		}
	}
	s.MaxDegree = cmp.Or(s.MaxDegree, pack.MaxDegree)
	s.Digest = Digest(digest.Sum(nil))
	return s
}

// suspendedBy reports whether the tombstone r and another record were made in
// ignorance of each other. The other's author may then rely on r's packs, so r
// deletes nothing while that record stands. A later forget, which knows both,
// condemns the packs anew.
func (r *Record) suspendedBy(other *Record) bool {
	if other == r || other.Seen >= r.Generation {
		return false
	}
	switch other.Kind {
	case Notice:
		return true
	case Snapshot:
		return !slices.Contains(r.Spared, other.ID)
	case Tombstone:
		// Of two packs with the same chunks, each may have kept the one that the other condemns.
		return len(other.Packs) > 0 && r.Seen < other.Generation
	}
	return false
}

// OfKind returns the records of one kind.
func (s *State) OfKind(kind Kind) []*Record {
	return slices.DeleteFunc(slices.Clone(s.Records), func(r *Record) bool { return r.Kind != kind })
}

// IDs returns the names of the records, in order.
func (s *State) IDs() []ID {
	ids := make([]ID, len(s.Records))
	for i, r := range s.Records {
		ids[i] = r.ID
	}
	return ids
}
