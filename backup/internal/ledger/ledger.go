package ledger

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// maxSize bounds the bytes of one owner's records, which no quota counts.
const maxSize = 128 << 20

// A WriteFunc replaces a file, and makes its folders.
type WriteFunc func(file string, data []byte) error

// A Ledger is one owner's records, in memory and as a file each.
// It is safe for concurrent use.
type Ledger struct {
	Owner keys.Public
	dir   string
	write WriteFunc

	mu      sync.Mutex     // held while a record is written, so none is seen before it is stored
	records map[ID]*Record // guarded by mu
	size    int            // guarded by mu: of records
	retired map[ID]bool    // guarded by mu
	state   *State         // guarded by mu; nil after a change
}

// Open reads the records in dir, which need not exist. It passes over damaged
// files, whose records come back from other holders.
func Open(dir string, owner keys.Public, write WriteFunc) (*Ledger, error) {
	l := &Ledger{Owner: owner, dir: dir, write: write, records: map[ID]*Record{}, retired: map[ID]bool{}}
	files, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, file := range files {
		raw, err := os.ReadFile(filepath.Join(dir, file.Name()))
		if err != nil || disk.IsTemp(file.Name()) {
			continue
		}
		r, err := Parse(owner, raw)
		if errors.Is(err, ErrForged) {
			continue
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", filepath.Join(dir, file.Name()), err)
		}
		l.insert(r)
	}
	return l, nil
}

// insert needs mu.
func (l *Ledger) insert(r *Record) {
	l.records[r.ID] = r
	l.size += len(r.Raw)
	for _, id := range r.Retires {
		l.retired[id] = true
	}
	l.state = nil
}

// Add checks and stores records. It returns how many were news.
func (l *Ledger) Add(raws ...[]byte) (added int, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, raw := range raws {
		r, err := Parse(l.Owner, raw)
		if err != nil {
			return added, err
		}
		if l.records[r.ID] != nil || l.retired[r.ID] || r.expired(time.Now()) {
			continue
		}
		// Snapshots get only half, which leaves room for the tombstones that free it.
		share := 1
		if r.Kind == Snapshot {
			share = 2
		}
		if len(l.records) >= MaxRecords/share || l.size+len(raw) > maxSize/share {
			return added, errors.New("the owner has as many records as a holder keeps; forget some snapshots")
		}
		if err := l.write(l.file(r.ID), raw); err != nil {
			return added, err
		}
		l.insert(r)
		added++
	}
	return added, nil
}

func (l *Ledger) file(id ID) string { return filepath.Join(l.dir, id.String()) }

// State discards the records that are void, and sums up the rest.
func (l *Ledger) State() *State {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	for id, r := range l.records {
		if l.retired[id] || r.expired(now) {
			os.Remove(l.file(id)) // one that stays is void at the next start too
			delete(l.records, id)
			l.size -= len(r.Raw)
			l.state = nil
		}
	}
	if l.state == nil {
		l.state = newState(slices.Collect(maps.Values(l.records)))
	}
	return l.state
}

// Lacks returns those of ids that would be news.
func (l *Ledger) Lacks(ids []ID) []ID {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(ids), func(id ID) bool { return l.records[id] != nil || l.retired[id] })
}

const pageSize = 4 << 20

// IsFullPage reports whether Page may have left records out.
func IsFullPage(page [][]byte) bool {
	size := 0
	for _, raw := range page {
		size += len(raw)
	}
	return size >= pageSize
}

// Page returns about as many of the records that want accepts as one message
// should carry. Tombstones come first, so that whoever gets a snapshot already
// has every tombstone that is known here.
func (l *Ledger) Page(want func(ID) bool) [][]byte {
	state := l.State()
	var page [][]byte
	size := 0
	for _, kind := range []Kind{Tombstone, Release, Snapshot, Notice} {
		for _, r := range state.OfKind(kind) {
			if size < pageSize && want(r.ID) {
				page = append(page, r.Raw)
				size += len(r.Raw)
			}
		}
	}
	return page
}
