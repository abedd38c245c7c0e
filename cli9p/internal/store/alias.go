//go:build linux

package store

import (
	"encoding/binary"
	"sync"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// An Alias is how this client shows a file of the server's. Aliases are lost
// with the database, but are never dropped to make room.
type Alias struct {
	Gen uint32
	Ino uint64 // zero for the server's own

	// The times hold while the file is in the state Stamp.
	Stamp               record.Stamp
	MTime, CTime, ATime record.Time
}

// aliases is what the database may not have.
type aliases struct {
	saving sync.Mutex // held while pending is changed or written; taken before mu

	mu      sync.RWMutex         // guards the rest; never held while the database is used
	pending map[record.ID]*Alias // nil for one that has been removed
	lastIno uint64
	inUse   bool // the database may have an alias
}

func aliasKeyOf(id record.ID) []byte {
	return binary.BigEndian.AppendUint32(key(aliasKey, id.Ino), id.Gen)
}

// Alias returns what was last saved for a file.
func (s *Store) Alias(id record.ID) (Alias, bool) {
	s.aliases.mu.RLock()
	pending, isPending := s.aliases.pending[id]
	inUse := s.aliases.inUse
	s.aliases.mu.RUnlock()
	if pending != nil {
		return *pending, true
	}
	if isPending || !inUse {
		return Alias{}, false
	}
	value := s.db.get(aliasKeyOf(id))
	if value == nil {
		return Alias{}, false
	}
	var alias Alias
	_, err := binary.Decode(value, binary.LittleEndian, &alias)
	return alias, err == nil
}

// SaveAliases sets some aliases, and then removes some. They survive the process
// once it returns, or if the disk takes no writes, soon after it takes them again.
func (s *Store) SaveAliases(set map[record.ID]Alias, removed []record.ID) {
	s.aliases.saving.Lock()
	defer s.aliases.saving.Unlock()
	s.aliases.add(set, removed)
	if len(s.aliases.pending) == 0 || s.db.opening() == 0 {
		return
	}
	var batch leveldb.Batch
	for id, alias := range s.aliases.pending {
		if alias == nil {
			batch.Delete(aliasKeyOf(id))
			continue
		}
		value, _ := binary.Append(nil, binary.LittleEndian, alias) // its size is fixed
		batch.Put(aliasKeyOf(id), value)
	}
	batch.Put(key(lastInoKey, 0), binary.LittleEndian.AppendUint64(nil, s.LastAliasIno()))
	if s.db.write(&batch) {
		s.aliases.mu.Lock()
		defer s.aliases.mu.Unlock()
		s.aliases.pending = nil
	}
}

func (a *aliases) add(set map[record.ID]Alias, removed []record.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.pending == nil {
		a.pending = make(map[record.ID]*Alias, len(set))
	}
	for id, alias := range set {
		a.pending[id] = &alias
		a.lastIno = max(a.lastIno, alias.Ino)
		a.inUse = true
	}
	for _, id := range removed {
		a.pending[id] = nil
	}
}

// LastAliasIno returns the highest Ino that was ever saved, even if it has been removed.
func (s *Store) LastAliasIno() uint64 {
	s.aliases.mu.RLock()
	defer s.aliases.mu.RUnlock()
	return s.aliases.lastIno
}

// loadLastAliasIno reads the key that is written with every alias.
func (s *Store) loadLastAliasIno() {
	value := s.db.get(key(lastInoKey, 0))
	if len(value) != 8 {
		return
	}
	s.aliases.mu.Lock()
	defer s.aliases.mu.Unlock()
	s.aliases.lastIno = max(s.aliases.lastIno, binary.LittleEndian.Uint64(value))
	s.aliases.inUse = true
}
