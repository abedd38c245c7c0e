// Package keys holds the ed25519 keys by which the two ends of a TLS
// connection know each other, and the files that list them.
package keys

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"os"
	"runtime"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const prefix = "ed25519:"

var encoding = base64.RawURLEncoding.Strict()

// Public is a public key. Its text is "ed25519:" and 43 characters of base64url.
type Public [ed25519.PublicKeySize]byte

func (p Public) String() string { return prefix + encoding.EncodeToString(p[:]) }

// IsPublic reports whether s is meant as a public key, well formed or not.
func IsPublic(s string) bool { return strings.HasPrefix(s, prefix) }

// ParsePublic parses the text of a public key.
func ParsePublic(s string) (Public, error) {
	if !IsPublic(s) {
		return Public{}, fmt.Errorf("%.20q is not a key; `lbfs keygen` prints one, which starts with %s", s, prefix)
	}
	b, err := encoding.DecodeString(s[len(prefix):])
	if err != nil || len(b) != len(Public{}) {
		return Public{}, fmt.Errorf("key %.60q is damaged; copy it again from `lbfs keygen`", s)
	}
	return Public(b), nil
}

// Peer returns the key that the other end of a TLS connection presented.
func Peer(state tls.ConnectionState) (Public, error) {
	if len(state.PeerCertificates) > 0 {
		if key, ok := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey); ok {
			return Public(key), nil
		}
	}
	return Public{}, errors.New("the other end presented no ed25519 key")
}

// Private is a private key. It is stored as PKCS #8 in PEM.
type Private struct{ key ed25519.PrivateKey }

// Generate makes a new key.
func Generate() Private {
	seed := make([]byte, ed25519.SeedSize)
	rand.Read(seed)
	return Private{ed25519.NewKeyFromSeed(seed)}
}

// Load reads a key's file, and refuses one that every user may read.
func Load(file string) (Private, error) {
	data, err := os.ReadFile(file)
	if errors.Is(err, os.ErrNotExist) || file == "" {
		return Private{}, fmt.Errorf("no private key at %q; make one with `lbfs keygen`, or name it with --key", file)
	} else if err != nil {
		return Private{}, fmt.Errorf("reading the private key: %w", err)
	}
	if block, _ := pem.Decode(decodeText(data)); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			if info, err := os.Stat(file); err == nil && info.Mode()&0o006 != 0 && runtime.GOOS != "windows" {
				return Private{}, fmt.Errorf("private key %s is open to every user; chmod 600 it", file)
			}
			return Private{key}, nil
		}
	}
	return Private{}, fmt.Errorf("%s is not an ed25519 private key in PKCS #8; make one with `lbfs keygen`", file)
}

// Save writes the key to a new file that only its owner can read.
// It never replaces a file.
func (p Private) Save(file string) error {
	der, err := x509.MarshalPKCS8PrivateKey(p.key)
	if err != nil {
		return err
	}
	f, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	err = errors.Join(pem.Encode(f, &pem.Block{Type: "PRIVATE KEY", Bytes: der}), f.Sync(), f.Close())
	if err != nil {
		os.Remove(file)
	}
	return err
}

// Public returns the key's public half.
func (p Private) Public() Public { return Public(p.key.Public().(ed25519.PublicKey)) }

// Sign signs a message. So that one signature cannot pass for another, or for
// one of TLS, each kind of message must start with a text of its own.
func (p Private) Sign(message []byte) [ed25519.SignatureSize]byte {
	return [ed25519.SignatureSize]byte(ed25519.Sign(p.key, message))
}

// Derive returns a secret that depends only on the key and the purpose, by
// HKDF with SHA-256. It tells nothing of the key, nor of other purposes' secrets.
func (p Private) Derive(purpose string) ([sha256.Size]byte, error) {
	secret, err := hkdf.Key(sha256.New, p.key.Seed(), nil, purpose, sha256.Size)
	if err != nil {
		return [sha256.Size]byte{}, err
	}
	return [sha256.Size]byte(secret), nil
}

// Certificate wraps the key for TLS. Peers look at nothing in it but the key.
func (p Private) Certificate() (tls.Certificate, error) {
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, p.key.Public(), p.key)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: p.key}, err
}

// decodeText undoes what editors do to a text file: byte-order marks, UTF-16
// and other line ends.
func decodeText(data []byte) []byte {
	if text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data); err == nil {
		data = text
	}
	// Files joined by cat have marks in the middle too.
	data = bytes.ReplaceAll(data, []byte("\ufeff"), nil)
	data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
}
