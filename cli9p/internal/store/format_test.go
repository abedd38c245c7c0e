//go:build linux

package store

// testdata/v1 is a cache folder of format 1. Every later release must open it,
// so its files are never to be made again.

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var (
	v1Client = record.ClientID([]byte("0123456789abcdef"))
	v1Base   = record.Attr{
		ID: record.ID{Ino: 12, Gen: 34}, Mode: p9.ModeRegular | 0o644, UID: 1000, GID: 100, NLink: 1, Size: 20, Blocks: 8,
		MTime: record.Time{Sec: 1e9, Nsec: 1}, CTime: record.Time{Sec: 1e9, Nsec: 2}, ATime: record.Time{Sec: 1e9, Nsec: 3}, Rewrite: 5,
	}
	v1Saves = []Save{{
		Export: record.ID{Ino: 2, Gen: 9}, Client: v1Client, Seq: 41, Path: []byte("dir/caf\xe9"), Base: v1Base,
		Resized: true, Keep: 6, Size: 16, Extents: []record.Range{{Off: 0, Len: 5}, {Off: 10, Len: 5}}, Locked: 77,
		Set: record.Set{HasMode: true, Mode: 0o600, HasMTime: true, MTime: record.Time{Sec: 2e9, Nsec: 4}},
	}, {
		Export: record.ID{Ino: 2, Gen: 9}, Client: v1Client, Seq: 42, Path: []byte("dir/caf\xe9"), Base: v1Base,
		After: 7, Append: true, Size: 5, Extents: []record.Range{{Len: 5}},
	}}
	v1Data = []string{"hello\x00\x00\x00\x00\x00world", "more\n"}
)

func v1Folder(t testing.TB) string {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	return dir
}

func drafts(t testing.TB, dir string) (*Store, []*Draft) {
	s := open(t, dir, 1<<20)
	list, err := s.Drafts()
	must(t, err)
	t.Cleanup(func() {
		for _, d := range list {
			d.Close()
		}
		s.Close()
	})
	return s, list
}

func TestUnsentSavesOfFormat1Open(t *testing.T) {
	s, list := drafts(t, v1Folder(t))
	if len(list) != len(v1Saves) {
		t.Fatalf("found %d drafts", len(list))
	}
	for i, d := range list {
		want, data := v1Saves[i], make([]byte, len(v1Data[i]))
		want.Boot, want.Synced, want.Sum = "an earlier boot", true, d.Sum
		if _, err := d.ReadAt(data, 0); !reflect.DeepEqual(d.Save, want) || d.Suspect || d.Number != uint64(7+i) || string(data) != v1Data[i] {
			t.Errorf("draft %d is %+v with %q (%v, suspect: %v), want %+v", d.Number, d.Save, data, err, d.Suspect, want)
		}
	}
	seq, err := s.Identity.NextSeq()
	if id := s.Identity; err != nil || id.ID() != v1Client || seq != 4097 || !slices.Equal(id.Unsettled(), []uint64{41, 42}) || s.NewDraft().Number != 9 {
		t.Errorf("the identity is %q, at %d (%v), with %v unsettled", id.ID(), seq, err, id.Unsettled())
	}
}

// The fixture's zeros would not show a field that has been renamed.
func TestEveryFieldOfFormat1IsKnown(t *testing.T) {
	text, err := os.ReadFile("testdata/v1/unsent/7.save")
	must(t, err)
	strict := json.NewDecoder(bytes.NewReader(text))
	strict.DisallowUnknownFields()
	must(t, strict.Decode(new(Save)))
}

func TestASaveWhoseBytesHaveChangedIsSuspect(t *testing.T) {
	dir := v1Folder(t)
	must(t, os.WriteFile(filepath.Join(dir, "unsent", "8.data"), []byte("mare\n"), 0o600))
	if _, list := drafts(t, dir); len(list) != 2 || list[0].Suspect || !list[1].Suspect {
		t.Errorf("got %+v", list)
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

func FuzzSaveRecord(f *testing.F) {
	text, err := os.ReadFile("testdata/v1/unsent/7.save")
	must(f, err)
	f.Add(text[:bytes.IndexByte(text, '\n')])
	f.Add([]byte(`{"Size":4,"Extents":[{"Off":2,"Len":2},{"Off":-1,"Len":1}]}`))
	f.Fuzz(func(t *testing.T, line []byte) {
		save, err := decodeSave(fmt.Appendf(nil, "%s\n%016x\n", line, xxhash.Sum64(line)))
		if err == nil && record.Total(record.Overlap(record.Range{Len: save.Size}, record.Union(slices.Clone(save.Extents)))) != record.Total(save.Extents) {
			t.Errorf("took the extents %v for a file of %d bytes", save.Extents, save.Size)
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
