//go:build linux

package store

// testdata/v1 is a cache folder of format 1. Every later release must open it,
// so its files are never to be made again.

import (
	"bytes"
	"encoding/hex"
	"os"
	"path/filepath"
	"testing"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Package changelog tests the unsent saves in it.
func TestTheIdentityOfFormat1IsKept(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	s := open(t, dir, 1<<20)
	defer s.Close()
	seq, err := s.Identity.NextSeq()
	if id := s.Identity.ID(); err != nil || string(id[:]) != "0123456789abcdef" || seq != 4097 {
		t.Errorf("the identity is %q, at %d (%v)", id, seq, err)
	}
}

func v1Blob(t testing.TB) []byte {
	v, err := hex.DecodeString("0c00000000000000" + "22000000" + "0f00000000000000" + "0100010000000000" + // ID, stamp, size
		"0300000000000000" + "0200000000000000" + "6300000000000000" + "03000000" + "612f62" + // earlier copies, last use, path
		"0000000000000000" + "0100000000000000" + "0000010000000000" + "efcdab8967452301") // blocks
	must(t, err)
	return v
}

func TestACopysRecordOfFormat1IsReadAndWritten(t *testing.T) {
	b, want := &Blob{s: &Store{}}, meta{record.ID{Ino: 12, Gen: 34}, 15, "a/b", 2*BlockSize + 1, [2]uint64{3, 2}}
	if used := b.decode(v1Blob(t)); used != 99 || b.meta != want || b.sums.get(0) != zero || b.sums.get(BlockSize) != absent || b.sums.get(2*BlockSize) != 0x0123456789abcdef {
		t.Errorf("got %+v, used at %d, with %v", b.meta, used, b.sums)
	}
	if got := b.encode(99); !bytes.Equal(got, v1Blob(t)) {
		t.Errorf("wrote %x", got)
	}
	if got := sumOf([]byte("a")); got != 0xd24ec4f1a98c6e5b || BlockSize != 32768 {
		t.Errorf("a block's sum is %x", got)
	}
}

func FuzzBlobRecord(f *testing.F) {
	f.Add(v1Blob(f))
	f.Fuzz(func(t *testing.T, v []byte) {
		b, again := &Blob{s: &Store{}}, &Blob{s: &Store{}}
		used := b.decode(v)
		if used == 0 {
			return
		}
		if again.decode(b.encode(used)) != used || again.meta != b.meta || again.present != b.present || again.space.Load() != b.space.Load() ||
			b.present < 0 || b.present > (b.Size+BlockSize-1)/BlockSize {
			t.Errorf("%+v with %d blocks comes back as %+v with %d", b.meta, b.present, again.meta, again.present)
		}
	})
}

func FuzzIdentity(f *testing.F) {
	text, err := os.ReadFile("testdata/v1/identity")
	must(f, err)
	f.Add(text)
	f.Add(text[:20])
	path := filepath.Join(f.TempDir(), "identity")
	f.Fuzz(func(t *testing.T, text []byte) {
		must(t, os.WriteFile(path, text, 0o600))
		var ids [2]record.ClientID
		var seqs [2]uint64
		for run := range 2 {
			id := openIdentity(path, false)
			seq, err := id.NextSeq()
			must(t, err)
			ids[run], seqs[run] = id.ID(), seq
		}
		if ids[0] != ids[1] || seqs[0] == seqs[1] {
			t.Errorf("two runs were %x with the numbers %v", ids, seqs)
		}
	})
}
