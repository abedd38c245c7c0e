// Package secret derives all of an owner's secrets from its lbfs key.
package secret

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"io"
	"math/bits"
	"slices"
	"sync"

	"filippo.io/age"

	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// A ChunkID names a chunk: the start of its HMAC-SHA-256. Nobody without the
// key can test a guess at the contents, or search for a collision.
type ChunkID [16]byte

// Keys are one owner's secrets. They are safe for concurrent use.
type Keys struct {
	Private  keys.Private
	Owner    keys.Public
	identity *age.X25519Identity
	namers   sync.Pool // of keyed hashes
}

// Derive computes the secrets.
func Derive(key keys.Private) (*Keys, error) {
	naming, err := key.Derive("lbfs backup 1 chunk names")
	if err != nil {
		return nil, err
	}
	scalar, err := key.Derive("lbfs backup 1 age identity")
	if err != nil {
		return nil, err
	}
	identity, err := age.ParseX25519Identity(identityText(scalar))
	if err != nil {
		return nil, err
	}
	k := &Keys{Private: key, Owner: key.Public(), identity: identity}
	k.namers.New = func() any { return hmac.New(sha256.New, naming[:]) }
	return k, nil
}

// Name returns a chunk's name.
func (k *Keys) Name(chunk []byte) ChunkID {
	namer := k.namers.Get().(hash.Hash)
	defer k.namers.Put(namer)
	namer.Reset()
	namer.Write(chunk)
	return ChunkID(namer.Sum(nil))
}

// Seal joins the parts, pads them with zeros, and appends them to dst as an age
// file. The padded length is a multiple of unit, which is a power of two.
func (k *Keys) Seal(dst []byte, unit int, parts ...[]byte) ([]byte, error) {
	length := 0
	for _, part := range parts {
		length += len(part)
	}
	padded := PaddedLength(length, unit)
	sealed := bytes.NewBuffer(slices.Grow(dst, padded+padded/1024+1024))
	w, err := age.Encrypt(sealed, k.identity.Recipient())
	if err != nil {
		return nil, err
	}
	for _, part := range parts {
		if _, err := w.Write(part); err != nil {
			return nil, err
		}
	}
	if _, err := w.Write(make([]byte, padded-length)); err != nil {
		return nil, err
	}
	if err := w.Close(); err != nil {
		return nil, err
	}
	return sealed.Bytes(), nil
}

// PaddedLength rounds up to a multiple of unit that has at most six
// significant bits. Large lengths grow by less than a thirty-second.
func PaddedLength(length, unit int) int {
	step := max(unit, 1<<max(0, bits.Len(uint(length))-6))
	return (length + step - 1) / step * step
}

// Open decrypts the start of what Seal made, or all of it, with its padding.
// What the result yields before an error is authentic.
func (k *Keys) Open(sealed []byte) (io.Reader, error) {
	return age.Decrypt(bytes.NewReader(sealed), k.identity)
}

// OpenAt decrypts any part of what Seal made. It reads the first and the last
// block at once.
func (k *Keys) OpenAt(sealed io.ReaderAt, size int64) (io.ReaderAt, error) {
	plain, _, err := age.DecryptReaderAt(sealed, size, k.identity)
	return plain, err
}
