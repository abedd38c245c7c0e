//go:build linux

package changelog

// ../store/testdata/v1 is a cache folder of format 1, and testdata/v2 has the log of
// one of format 2. Every later release must open them, so they are never made again.

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var update = flag.Bool("update", false, "write testdata/v2, if there is none")

func copyOf(t testing.TB, from string) string {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(from)))
	return dir
}

const v1Sample = "../store/testdata/v1"

func TestUnsentSavesOfFormat1AreMigrated(t *testing.T) {
	b := benchIn(t, copyOf(t, v1Sample))
	for range 2 {
		b.want("write dir/caf\xe9=hello, write dir/caf\xe9=more\n")
		entries := b.log.Entries()
		patch, appended := entries[0], entries[1]
		shape := draft.Shape{Resized: true, Keep: 6, Size: 16, Extents: []record.Range{{Len: 5}, {Off: 10, Len: 5}}}
		set := record.Set{HasMode: true, Mode: 0o600, HasMTime: true, MTime: record.Time{Sec: 2e9, Nsec: 4}}
		base := patch.File.Describe().Attr
		if !reflect.DeepEqual(patch.Draft.Shape, shape) || patch.Set != set || !patch.Late || !appended.Draft.Append || appended.File != patch.File {
			t.Errorf("the entries are %+v and %+v", patch, appended)
		}
		if base.ID != (record.ID{Ino: 12, Gen: 34}) || base.Size != 20 || base.CTime != (record.Time{Sec: 1e9, Nsec: 2}) {
			t.Errorf("the base is %+v", base)
		}
		if seqs := b.log.InDoubt(); !reflect.DeepEqual(seqs, []uint64{41, 42}) || patch.Draft.Verify() != nil || appended.Draft.Verify() != nil {
			t.Errorf("the numbers are %v, and the bytes %v", seqs, patch.Draft.Verify())
		}
		if strays := b.log.Strays(); len(strays) > 0 {
			t.Errorf("the old records are left in %v", strays)
		}
		b.reopen()
	}
}

// The sample's zeros would not show a field that has been renamed.
func TestEveryFieldOfFormat1IsKnown(t *testing.T) {
	text, err := os.ReadFile(v1Sample + "/unsent/7.save")
	must(t, err)
	strict := json.NewDecoder(bytes.NewReader(text))
	strict.DisallowUnknownFields()
	must(t, strict.Decode(new(v1Save)))
}

func TestASaveOfFormat1WhoseBytesHaveChangedIsSuspect(t *testing.T) {
	dir := copyOf(t, v1Sample)
	must(t, os.WriteFile(filepath.Join(dir, "unsent", "8.data"), []byte("mare\n"), 0o600))
	b := benchIn(t, dir)
	b.log.Verify(b.take("write dir/caf\xe9=hello"))
	b.log.Verify(b.take("write dir/caf\xe9=mare\n"))
	b.want("write dir/caf\xe9=hello, write dir/caf\xe9=mare\n?")
}

func writeV2Sample(t *testing.T) {
	b := newBench(t)
	f := b.create("tmp", "packed")
	flight := b.take("make tmp=packe")
	b.log.Depart(flight, Departure{Seq: 7, Slots: []*File{b.log.Root, f}}, 7)
	b.rename(f, "tmp", "f", b.old("f"))
	own := b.whole("own file")
	must(t, own.Spill())
	b.append(Change{Kind: record.StepWrite, File: b.old("g"), Draft: own, Behind: true, Set: record.Set{HasMTime: true, MTime: record.Time{Sec: -5, Nsec: 6}}})
	link := b.log.NewFile(b.log.Root, "l", record.Attr{Mode: p9.ModeSymlink, Target: "f"}, 99)
	b.append(Change{Kind: record.StepMake, File: link, Dir: b.log.Root, Name: "l", Mode: p9.ModeSymlink, Extra: &Extra{Target: "f"}, Behind: true})
	b.append(Change{Kind: record.StepSetXattr, File: f, Extra: &Extra{Xattr: record.Xattr{Name: "user.a", Value: []byte("v")}, Create: true}, Behind: true})
	must(t, b.log.Close())
	must(t, os.CopyFS("testdata/v2", os.DirFS(b.dir)))
}

func TestALogOfFormat2Opens(t *testing.T) {
	if *update {
		writeV2Sample(t)
	}
	b := benchIn(t, copyOf(t, "testdata/v2"))
	b.want("make tmp=packe, rename f, write g=own f, make l, setxattr tmp")
	e := b.log.Entries()
	if e[0].Draft.Verify() != nil || e[1].Victim.Describe().Attr.ID.Ino != 50+'f' || e[2].Set.MTime != (record.Time{Sec: -5, Nsec: 6}) || e[2].Draft.Verify() != nil ||
		e[3].Extra.Target != "f" || e[3].File.Describe().Ino != 99 || string(e[4].Extra.Xattr.Value) != "v" || !e[4].Extra.Create {
		t.Errorf("the entries are %+v", []Entry{*e[0], *e[1], *e[2], *e[3], *e[4]})
	}
	if d := b.take("make tmp=packe").Departure; d.Seq != 7 || !b.log.CanAsk(d) || !reflect.DeepEqual(d.Slots, []*File{b.log.Root, e[0].File}) {
		t.Errorf("the flight is %+v", d)
	}
}

func FuzzRecords(f *testing.F) {
	segments, _ := filepath.Glob("testdata/v2/*/*/*" + segmentSuffix)
	all, err := os.ReadFile(segments[0])
	must(f, err)
	var records []byte
	for at, length := 0, 1; at < len(all) && length > 0; at += length {
		var more []byte
		_, more, length = parseFrame(draft.NumberOf(segments[0]), all, at)
		records = append(records, more...)
	}
	f.Add(records)
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, records []byte) {
		b := benchIn(t, dir)
		r := reader{log: b.log}
		r.fold([]foundFrame{{records: records}}, 0, nil)
		r.restore()
		for _, e := range b.log.Entries() {
			if e.Draft != nil && !e.Draft.IsSound() || len(e.Path()) > 16*len(records) {
				t.Errorf("took the entry %+v", e)
			}
		}
	})
}

func FuzzSaveOfFormat1(f *testing.F) {
	text, err := os.ReadFile(v1Sample + "/unsent/7.save")
	must(f, err)
	f.Add(text[:bytes.IndexByte(text, '\n')])
	f.Add([]byte(`{"Size":4,"Extents":[{"Off":2,"Len":2},{"Off":-1,"Len":1}]}`))
	f.Fuzz(func(t *testing.T, line []byte) {
		save, err := decodeV1(fmt.Appendf(nil, "%s\n%016x\n", line, xxhash.Sum64(line)))
		total := record.Total(save.Extents)
		if err == nil && record.Total(record.Overlap(record.Range{Len: save.Size}, record.Union(save.Extents))) != total {
			t.Errorf("took the extents %v for a file of %d bytes", save.Extents, save.Size)
		}
	})
}
