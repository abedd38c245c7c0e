//go:build linux

package store

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	// reserve is how many sequence numbers are set aside with one sync. It is so
	// many that a process which has begun does not need its disk for more.
	reserve = 1 << 32
	// lastStart is the highest number that a process starts from. Past it, it takes a new ID.
	lastStart = 1 << 60

	identitySize = 28
)

// ErrNoNumbers means that the identity's file cannot be written, so that its ID
// is good only for changes that have their numbers. See Identity.Renew.
var ErrNoNumbers = errors.New("the cache cannot number a change")

// An Identity is the cache's client ID, and its supply of sequence numbers.
// Its file holds the ID, the first number not set aside, and their CRC-32.
type Identity struct {
	path string

	mu          sync.Mutex // guards the rest, and the file
	id          record.ClientID
	next, limit uint64 // no process has used the numbers between them, and no other will
	saved       bool   // the file has been brought up to date
	retired     bool
}

// openIdentity reads the identity at path, or makes one. If the file cannot be
// written, the ID in it is kept only if there are changes to send under it.
func openIdentity(path string, hasChanges bool) *Identity {
	id := &Identity{path: path}
	b := readSmall(path)
	if len(b) >= identitySize && crc32.ChecksumIEEE(b[:24]) == binary.LittleEndian.Uint32(b[24:]) {
		id.id = record.ClientID(b[:16])
		id.next = binary.LittleEndian.Uint64(b[16:])
		id.limit = id.next
	}
	if id.next == 0 || id.next > lastStart {
		id.Renew()
	} else if id.setAside() != nil && !hasChanges {
		id.Renew()
	}
	return id
}

// Renew takes a new ID, which has numbers even if it cannot be written down.
// The server cannot tell what it has had under the old one, so the changes that
// have numbers must be sent first. A session must then begin afresh.
func (id *Identity) Renew() {
	id.mu.Lock()
	defer id.mu.Unlock()
	_, _ = rand.Read(id.id[:]) // it cannot fail
	id.next = 1
	id.limit = id.next + reserve
	_ = id.write(id.limit) // restore tries again
}

// write brings the file up to date. id.mu is held, or id is not yet shared.
func (id *Identity) write(limit uint64) error {
	b := binary.LittleEndian.AppendUint64(append([]byte(nil), id.id[:]...), limit)
	err := overwrite(id.path, binary.LittleEndian.AppendUint32(b, crc32.ChecksumIEEE(b)))
	id.saved = err == nil
	return err
}

// setAside gets more numbers. id.mu is held, or id is not yet shared.
func (id *Identity) setAside() error {
	if err := id.write(id.next + reserve); err != nil {
		return err
	}
	id.limit = id.next + reserve
	return nil
}

func (id *Identity) isSaved() bool {
	id.mu.Lock()
	defer id.mu.Unlock()
	return id.saved || id.retired
}

// restore writes the file if it has gone, or could not be written before.
func (id *Identity) restore() error {
	id.mu.Lock()
	defer id.mu.Unlock()
	if id.retired || id.saved && exists(id.path) {
		return nil
	}
	return id.write(id.limit)
}

// ID implements session.Identity.
func (id *Identity) ID() record.ClientID {
	id.mu.Lock()
	defer id.mu.Unlock()
	return id.id
}

// NextSeq implements session.Identity. It fails only with ErrNoNumbers, which wraps the disk's error.
func (id *Identity) NextSeq() (uint64, error) {
	id.mu.Lock()
	defer id.mu.Unlock()
	if id.next == id.limit {
		if err := id.setAside(); err != nil {
			return 0, fmt.Errorf("%w: %w", ErrNoNumbers, err)
		}
	}
	id.next++
	return id.next - 1, nil
}

// Retire makes the next process take a new ID, so that copies of the folder do not share one.
func (id *Identity) Retire() {
	id.mu.Lock()
	defer id.mu.Unlock()
	id.retired = true
	b := readSmall(id.path)
	if len(b) >= identitySize && record.ClientID(b[:16]) == id.id {
		_ = overwrite(id.path, make([]byte, identitySize)) // keeping the ID does no harm
	}
}
