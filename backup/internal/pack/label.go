package pack

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// MaxDegree is the most copies that an owner can ask for.
const MaxDegree = 32

// An ID names a pack: the SHA-256 of its ciphertext.
type ID [sha256.Size]byte

// IDOf returns the name of a sealed pack.
func IDOf(sealed []byte) ID { return sha256.Sum256(sealed) }

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Compare orders IDs as their texts are ordered.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

// Code implements codec.Value.
func (id *ID) Code(c *codec.Coder) { c.Fixed(id[:]) }

// ParseID is the reverse of String.
func ParseID(text string) (ID, bool) {
	b, err := hex.DecodeString(text)
	if err != nil || len(b) != len(ID{}) {
		return ID{}, false
	}
	return ID(b), true
}

// A Label is an owner's signed wish that a pack be kept, and in how many
// copies. It travels with the pack, so nobody can store one in another's name.
//
// The signature also covers the pack's age header, which holds the key of all
// its blocks. So a part of a pack can be trusted without hashing the whole.
type Label struct {
	Owner     keys.Public
	ID        ID
	Degree    int
	Signature [ed25519.SignatureSize]byte
}

// A HeaderSum is the SHA-256 of a pack's age header.
type HeaderSum [sha256.Size]byte

// HeaderSumOf hashes the header, given the start of a sealed pack.
func HeaderSumOf(start []byte) HeaderSum { return sha256.Sum256(start[:min(len(start), HeaderSize)]) }

// NewLabel signs a label.
func NewLabel(key keys.Private, id ID, header HeaderSum, degree int) Label {
	l := Label{Owner: key.Public(), ID: id, Degree: degree}
	l.Signature = key.Sign(l.message(header))
	return l
}

func (l Label) message(header HeaderSum) []byte {
	return slices.Concat([]byte("lbfs backup label 1\n"), l.ID[:], header[:], []byte{byte(l.Degree)})
}

// ErrWrongBytes means that a copy is not the pack that its label names.
var ErrWrongBytes = errors.New("the bytes are not those that the owner signed")

// CheckStart checks the signature, given the start of the pack.
func (l Label) CheckStart(start []byte) error {
	if !ed25519.Verify(l.Owner[:], l.message(HeaderSumOf(start)), l.Signature[:]) {
		return ErrWrongBytes
	}
	return nil
}

// Check checks the signature and every byte of the pack.
func (l Label) Check(sealed []byte) error {
	if IDOf(sealed) != l.ID {
		return ErrWrongBytes
	}
	return l.CheckStart(sealed)
}

// Code implements codec.Value.
func (l *Label) Code(c *codec.Coder) {
	c.Fixed(l.Owner[:])
	l.ID.Code(c)
	codec.Uint(c, &l.Degree, MaxDegree)
	c.Require(l.Degree > 0, "a degree of zero")
	c.Fixed(l.Signature[:])
}
