//go:build linux

package store

import (
	"crypto/rand"
	"encoding/binary"
	"hash/crc32"
	"os"
	"sync"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// reserve is how many sequence numbers are set aside with one sync.
const reserve = 1 << 12

// An Identity is the cache's client ID, and its supply of sequence numbers.
// Its file holds the ID, the first number not set aside, and their CRC-32.
type Identity struct {
	file      *os.File
	id        record.ClientID
	unsettled []uint64

	mu          sync.Mutex
	next, limit uint64 // guarded by mu
}

func openIdentity(path string) (*Identity, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	id := &Identity{file: file, next: 1}
	var b [28]byte
	if _, err := file.ReadAt(b[:], 0); err == nil && crc32.ChecksumIEEE(b[:24]) == binary.LittleEndian.Uint32(b[24:]) {
		id.id, id.next = record.ClientID(b[:16]), binary.LittleEndian.Uint64(b[16:])
	} else {
		_, _ = rand.Read(id.id[:]) // it cannot fail
	}
	if err := id.setAside(); err != nil {
		file.Close()
		return nil, err
	}
	return id, nil
}

func (id *Identity) setAside() error {
	b := binary.LittleEndian.AppendUint64(append([]byte(nil), id.id[:]...), id.next+reserve)
	if _, err := id.file.WriteAt(binary.LittleEndian.AppendUint32(b, crc32.ChecksumIEEE(b)), 0); err != nil {
		return err
	}
	if err := id.file.Sync(); err != nil {
		return err
	}
	id.limit = id.next + reserve
	return nil
}

// ID implements session.Identity.
func (id *Identity) ID() record.ClientID { return id.id }

// Unsettled implements session.Identity. It is complete after Store.Drafts.
func (id *Identity) Unsettled() []uint64 { return id.unsettled }

// NextSeq implements session.Identity.
func (id *Identity) NextSeq() (uint64, error) {
	id.mu.Lock()
	defer id.mu.Unlock()
	if id.next == id.limit {
		if err := id.setAside(); err != nil {
			return 0, err
		}
	}
	id.next++
	return id.next - 1, nil
}

// Retire makes the next process take a new ID, so that copies of the folder do not share one.
func (id *Identity) Retire() {
	_, _ = id.file.WriteAt(make([]byte, 28), 0) // keeping the ID does no harm
}
