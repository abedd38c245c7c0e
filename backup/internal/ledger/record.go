// Package ledger keeps an owner's signed records: its snapshots, and what it
// has deleted. Every holder keeps all of them, and two ledgers are merged by
// taking the union, so one honest holder is enough to learn the truth.
package ledger

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// The limits of a record.
const (
	MaxRecordSize = 12 << 20
	MaxPacks      = 1 << 18
	MaxRecords    = 1 << 18 // in a ledger
	MaxBody       = 1 << 20
)

// An ID names a record: the SHA-256 of its bytes.
type ID [sha256.Size]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Compare orders IDs as their texts are ordered.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

// Code implements codec.Value.
func (id *ID) Code(c *codec.Coder) { c.Fixed(id[:]) }

// A Kind says what a record is for.
type Kind uint8

const (
	// A Snapshot has a sealed description of a saved tree as its Body.
	Snapshot Kind = iota
	// A Notice says that a save or a forget is running, until it Expires.
	// Its Body names the cache folder that the command has locked.
	Notice
	// A Release only retires the notices of a command that gave up.
	Release
	// A Tombstone retires snapshots, and condemns Packs.
	Tombstone
)

// A Generation orders the tombstones that condemn packs. Each has a higher one
// than all that its author knew.
type Generation int64

// A Record is one signed statement. It never changes once it is signed or parsed.
type Record struct {
	Kind    Kind
	Expires int64      // in Unix seconds; zero is never
	Seen    Generation // its author relies on no pack that was condemned up to this
	Degree  int        // the copies that a snapshot, or the notice of a save, asks for; else zero
	Retires []ID       // records that are void from now on
	Body    []byte

	// Only tombstones have these.
	Generation Generation
	Packs      []pack.ID
	Spared     []ID // the snapshots that were found to need none of Packs

	ID  ID
	Raw []byte // the encoded fields, and the signature
}

// Code implements codec.Value.
func (r *Record) Code(c *codec.Coder) {
	c.Version("a record", 1)
	codec.Uint(c, &r.Kind, Tombstone)
	codec.Uint(c, &r.Expires, 1<<40)
	codec.Uint(c, &r.Seen, math.MaxInt64)
	codec.Uint(c, &r.Degree, pack.MaxDegree)
	codec.List(c, &r.Retires, MaxRecords, (*ID).Code)
	c.Bytes(&r.Body, MaxBody)
	if r.Kind == Tombstone {
		codec.Uint(c, &r.Generation, math.MaxInt64-1)
		codec.List(c, &r.Packs, MaxPacks, (*pack.ID).Code)
		codec.List(c, &r.Spared, MaxRecords, (*ID).Code)
	}
}

func signedMessage(fields []byte) []byte {
	return slices.Concat([]byte("lbfs backup record\n"), fields)
}

// Sign returns a copy of the record with its ID and Raw.
func (r Record) Sign(key keys.Private) *Record {
	fields := codec.Append(nil, &r)
	signature := key.Sign(signedMessage(fields))
	r.Raw = append(fields, signature[:]...)
	r.ID = sha256.Sum256(r.Raw)
	return &r
}

// ErrForged means that the owner did not sign a record.
var ErrForged = errors.New("the record is not signed by its owner")

// Parse checks that owner signed raw, and decodes a copy of it.
func Parse(owner keys.Public, raw []byte) (*Record, error) {
	if len(raw) > MaxRecordSize {
		return nil, fmt.Errorf("a record of %d bytes is past the limit of %d", len(raw), MaxRecordSize)
	}
	r := &Record{ID: sha256.Sum256(raw), Raw: bytes.Clone(raw)}
	end := len(raw) - ed25519.SignatureSize
	if end < 0 || !ed25519.Verify(owner[:], signedMessage(raw[:end]), raw[end:]) {
		return nil, ErrForged
	}
	if err := codec.Decode(r.Raw[:end], r); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Record) expired(now time.Time) bool { return r.Expires != 0 && now.Unix() >= r.Expires }
