//go:build linux

package store

// A folder's listing has two keys. The first has a page of its entries. The
// second has the run of the server that gave them, and then any more pages, each
// after its length. Both numbers are little-endian, of 4 bytes.

import (
	"encoding/binary"
	"slices"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func listingKeys(dir record.ID) (first, rest []byte) {
	return key(listingKey, dir.Ino), append(key(listingKey, dir.Ino), 1)
}

// Listing returns a folder's entries as they were last seen, for the server to
// confirm, and which run of the server gave them.
func (s *Store) Listing(dir record.ID) (entries []record.Entry, run uint32, ok bool) {
	firstKey, restKey := listingKeys(dir)
	entries, err := record.DecodeEntries(s.db.get(firstKey))
	if err != nil {
		return nil, 0, false
	}
	rest := s.db.get(restKey)
	if len(rest) < 4 {
		return entries, 0, true
	}
	run = binary.LittleEndian.Uint32(rest)
	for rest = rest[4:]; len(rest) >= 4; {
		end := min(4+int64(binary.LittleEndian.Uint32(rest)), int64(len(rest)))
		page, err := record.DecodeEntries(rest[4:end])
		if err != nil {
			return nil, 0, false
		}
		entries = append(entries, page...)
		rest = rest[end:]
	}
	return entries, run, true
}

// SaveListing remembers a folder's entries. When listings take more than their share of the cache, all others go, unless they may be needed offline.
func (s *Store) SaveListing(dir record.ID, entries []record.Entry, run uint32) {
	inFirst := min(len(entries), record.MaxEntries)
	first, err := record.EncodeEntries(entries[:inFirst])
	if err != nil {
		return
	}
	rest := binary.LittleEndian.AppendUint32(nil, run)
	for part := range slices.Chunk(entries[inFirst:], record.MaxEntries) {
		page, err := record.EncodeEntries(part)
		if err != nil {
			return
		}
		rest = append(binary.LittleEndian.AppendUint32(rest, uint32(len(page))), page...)
	}
	size, share := int64(len(first)+len(rest)), max(s.limit/50, 1<<20)
	mayDrop := s.mayDropListings()
	if size > share && mayDrop {
		return
	}
	firstKey, restKey := listingKeys(dir)
	var batch leveldb.Batch
	if s.listed.Add(size-int64(len(s.db.get(firstKey))+len(s.db.get(restKey)))) > share && mayDrop {
		s.db.each(listingKey, func(k, _ []byte) error {
			batch.Delete(k)
			return nil
		})
		s.listed.Store(size)
	}
	batch.Put(firstKey, first)
	batch.Put(restKey, rest)
	s.db.write(&batch) // if it fails, the server sends it again
}
