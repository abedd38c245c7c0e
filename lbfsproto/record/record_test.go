package record

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
)

var update = flag.Bool("update", false, "rewrite testdata/wire.txt")

var (
	ref  = Ref{Path: "d/f", ID: ID{Ino: 300, Gen: 0x04030201}, Pin: 5}
	once = Once{Seq: 9, Floor: 7}
	sum  = Sum{0xaa, 31: 0xbb}
	sig  = Signature{Block: 128, Width: 3, Sums: []byte{1, 2, 3}}
	set  = Set{HasMode: true, HasUID: true, HasGID: true, HasATime: true, HasMTime: true, Mode: 0o600, UID: 1, GID: 2, ATime: Time{3, 4}, MTime: Time{-5, 6}}
	file = Attr{
		ID: ref.ID, Mode: p9.ModeRegular | 0o644, UID: 1, GID: 2, NLink: 3, Size: 4, Blocks: 8, Rewrite: 6,
		MTime: Time{10, 11}, CTime: Time{12, 13}, ATime: Time{14, 15}, HasXattrs: true,
	}
	dir    = Attr{ID: ID{Ino: 2}, Mode: p9.ModeDirectory | 0o755, MTime: Time{1, 0}, CTime: Time{1, 0}, ATime: Time{1, 0}, Leased: true}
	page   = Page{Entries: []Entry{{"l", Attr{Mode: p9.ModeSymlink, Target: "t"}}, {"c", Attr{Mode: p9.ModeCharacterDevice, RDev: 259}}}, Next: 77}
	patch  = Patch{Ops: []Op{{OpLiteral, 2, 0, 0}, {OpCopy, 10, 0, 100}, {OpZero, 3, 0, 0}, {OpSkip, 4, 0, 0}, {OpCopy, 1, 0, 116}}, Data: []byte("hi")}
	spans  = []Range{{1, 2}, {10, 5}}
	events = []Event{{EventEntry, 2, "f", true}, {Kind: EventAll}}
)

// with returns r after fill has set its reply.
func with[R Record](r R, fill func(R)) Record {
	fill(r)
	return r
}

// samples has a record of each kind, with as many fields set as can be.
func samples() []Record {
	changed := changes{Changed{Before: 3, File: &file, Dirs: []Attr{dir}}}
	return []Record{
		&Hello{ClientID{1, 15: 2}, 3, true, HelloReply{Session: 4, TermMS: 8000, ReadOnly: true, UID: 5, Groups: []p9.GID{6, 7}, Root: dir}},
		with(&Renew{Acked: 3}, func(r *Renew) { r.Reply.ValidMS = 7999 }),
		&Bye{Forget: true},
		with(&Lookup{Dir: Ref{Path: "d"}, Name: "f", Listing: true, Have: 3}, func(r *Lookup) { r.Reply.Dir, r.Reply.File, r.Reply.Page = dir, &file, &Page{Same: true} }),
		with(&Compare{Dir: Ref{Path: "d"}, Buckets: Buckets(page.Entries, 2)}, func(r *Compare) { r.Reply.Differ, r.Reply.Page = []int{1}, page }),
		with(&List{Cookie: 9}, func(r *List) { r.Reply.Dir, r.Reply.Page = dir, page }),
		&Stat{File: ref, Read: true, Latest: true, Reply: file},
		&Unpin{Pins: []Pin{1, 200}},
		with(&Locate{ID: ref.ID}, func(r *Locate) { r.Reply.Path = "e/f" }),
		&Hashes{ref, 3, Range{5, 6}, []uint32{7}, HashesReply{true, 0, 5, []Run{{RunChunk, 2, 0x0807, 0}, {RunGroups, 3, 0, 1}, {RunZero, 6, 0, 0}}, sum}},
		with(&Read{File: ref, Stamp: 3, Ranges: spans, Old: &sig, WantSum: true}, func(r *Read) { r.Reply.Patch, r.Reply.Sum = patch, &sum }),
		&Outline{Source{"f", 3}, Range{0, 99}, []Group{{Range{4, 5}, 6}, {Range{9, 1}, 7}}},
		&MkTmp{Tmp: 4, Key: "k"},
		with(&CondWrite{Tmp: 4, Chunks: []Chunk{{Range{8, 9}, 10, [20]byte{11}}}, Old: &Source{"f", 3}, Near: spans}, func(r *CondWrite) {
			r.Reply.Missing, r.Reply.Old = spans, &Signed{spans, sig}
		}),
		with(&TmpWrite{Tmp: 4, Off: 5, Sources: []Source{{"f", 3}}, Patch: patch}, func(r *TmpWrite) { r.Reply.Missing = spans }),
		with(&CommitTmp{Once: once, Tmp: 4, File: ref, Base: 3, Policy: Yield, Keep: 5, Size: 20, Extents: spans, Sum: sum, Set: set, Create: 0o644, Override: true, Locked: 6},
			func(r *CommitTmp) { r.Reply.Before, r.Reply.File, r.Reply.Conflict = 3, file, "id" }),
		&DropTmp{Tmp: 4},
		&Make{once, ref, "n", p9.ModeSymlink, "t", 3, Set{HasGID: true, GID: 4}, 6, changed},
		&Link{once, ref, Ref{Path: "e"}, "n", changed},
		&Remove{once, ref, "n", true, ID{5, 6}, changes{}},
		&Rename{once, ref, Ref{Path: "e"}, "a", "b", true, false, true, 3, changes{Changed{Old: &dir, Conflict: "id"}}},
		&SetAttr{once, ref, Set{HasMTime: true, Now: true}, changed},
		&Xattrs{ref, []Xattr{{"user.a", []byte("v")}}},
		&SetXattr{once, ref, Xattr{"user.a", []byte("v")}, false, true, false, changed},
		with(&Lock{File: ref, Owner: 3, Kind: LockFile, LockSpec: LockSpec{p9.Unlock, 4, 5}, Test: true}, func(r *Lock) {
			r.Reply.Blocker, r.Reply.File = &LockSpec{p9.WriteLock, 6, 7}, file
		}),
		&StatFS{ref, p9.FSStat{Type: 1, BlockSize: 2, NameLength: 3, Blocks: 4, BlocksFree: 5, BlocksAvailable: 6, Files: 7, FilesFree: 8, FSID: 9}},
		&Conflicts{"a", []Conflict{{"b", "d/f", 3, Time{4, 5}}}},
		with(&ReadConflict{ID: "b", Off: 3}, func(r *ReadConflict) { r.Reply.Data, r.Reply.Sum = []byte("hi"), sum }),
		&DropConflict{Once: once, ID: "b"},
		&EmptyTrash{},
	}
}

func encoded(t testing.TB, r Record) (call, reply []byte) {
	call, err := EncodeCall(r)
	reply, err1 := AppendReply(nil, []Record{r}, nil)
	if err := errors.Join(err, err1); err != nil {
		t.Fatalf("%T: %v", r, err)
	}
	return call, reply
}

// Other clients are written from docs/protocol.md, so a change here needs a new revision of the extension.
func TestTheWireIsFixed(t *testing.T) {
	var text []byte
	for _, r := range samples() {
		call, reply := encoded(t, r)
		text = fmt.Appendf(text, "%s\n> % x\n< % x\n", reflect.TypeOf(r).Elem().Name(), call, reply)
	}
	failure, _ := AppendReply(nil, []Record{&Bye{}}, &Error{linux.ENOENT, "why"})
	list, _ := EncodeEvents(events)
	text = fmt.Appendf(text, "a failure\n< % x\nevents\n< % x\n", failure, list)
	text = fmt.Appendf(text, "stamp %016x\ndigest %016x\nsum %x\n", file.Stamp(), Digest(append(page.Entries, Entry{"f", file})), SumPieces(spans, []Sum{sum, {}}))
	if *update {
		if err := os.WriteFile("testdata/wire.txt", text, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile("testdata/wire.txt")
	if want = bytes.ReplaceAll(want, []byte("\r"), nil); err != nil || !bytes.Equal(text, want) {
		t.Errorf("the wire has changed (%v); run with -update and look at the difference", err)
	}
}

func TestEveryRecordComesBackWhole(t *testing.T) {
	all := append(samples(), revision2Samples()...)
	if len(all) != len(makers) {
		t.Errorf("%d samples of %d kinds", len(all), len(makers))
	}
	for _, r := range all {
		call, reply := encoded(t, r)
		got, err := DecodeCall(call)
		if err != nil || DecodeReply(reply, got...) != nil || !reflect.DeepEqual(got[0], r) || IsCall(call) != (r.kind() <= kindBatch) {
			t.Errorf("%+v came back as %+v: %v", r, got, err)
		}
		for n := 1; n < len(call); n++ {
			if _, err := DecodeCall(call[:n]); err == nil {
				t.Errorf("%T: %d of %d bytes passed for the call", r, n, len(call))
			}
		}
		for n := range reply {
			if DecodeReply(reply[:n], got...) == nil {
				t.Errorf("%T: %d of %d bytes passed for the reply", r, n, len(reply))
			}
		}
	}
}

func TestAFailureEndsTheReply(t *testing.T) {
	done := with(&Renew{}, func(r *Renew) { r.Reply.ValidMS = 5 })
	b, _ := AppendReply(nil, []Record{done}, &Error{linux.EROFS, "why"})
	got := new(Renew)
	if err := DecodeReply(b, got, new(Stat), new(Stat)); !errors.Is(err, linux.EROFS) || err.Error() != "why" || got.Reply.ValidMS != 5 {
		t.Error(err, got)
	}
}

func TestBothEndsRefuseWhatIsPastALimit(t *testing.T) {
	for name, call := range map[string][]Record{
		"a long range":        {&Hashes{Range: Range{Len: MaxSpan + 1}}},
		"a long patch":        {&TmpWrite{Patch: Patch{Ops: []Op{{Kind: OpZero, Len: MaxSpan + 1}}}}},
		"many literals":       {&TmpWrite{Patch: Patch{[]Op{{Len: MaxData + 1}}, make([]byte, MaxData+1)}}},
		"missing literals":    {&TmpWrite{Patch: Patch{Ops: []Op{{Len: 1}}}}},
		"a missing source":    {&TmpWrite{Patch: Patch{Ops: []Op{{Kind: OpCopy, Len: 1}}}}},
		"spread chunks":       {&CondWrite{Chunks: []Chunk{{}, {Range: Range{MaxSpan, 1}}}}},
		"overlapping ranges":  {&Read{Ranges: []Range{{0, 2}, {1, 2}}}},
		"a far offset":        {&Read{Ranges: []Range{{maxOffset, 1}}}},
		"a long list":         {&Unpin{Pins: make([]Pin, MaxList+1)}},
		"a long string":       {&MkTmp{Key: strings.Repeat("k", 1<<16)}},
		"an extent past size": {&CommitTmp{Size: 1, Extents: []Range{{0, 2}}}},
		"keep past size":      {&CommitTmp{Keep: 1}},
		"a policy":            {&CommitTmp{Policy: Append + 1}},
		"a high floor":        {&Remove{Once: Once{1, 2}}},
		"nanoseconds":         {&SetAttr{Set: Set{HasMTime: true, MTime: Time{0, 1e9}}}},
	} {
		b, err := EncodeCall(call...)
		if _, bad := DecodeCall(b); err == nil || bad == nil {
			t.Errorf("%s: encoding gave %v, and decoding %v", name, err, bad)
		}
	}
	b, _ := EncodeCall(slices.Repeat([]Record{&Bye{}}, MaxRecords+1)...)
	if _, err := DecodeCall(b); err == nil {
		t.Error("too many records passed")
	}
}

func TestADigestIgnoresOrderAndAccessTimes(t *testing.T) {
	read, written := file, file
	read.ATime.Sec++
	written.CTime.Nsec++
	want := Digest([]Entry{{"d", dir}, {"f", file}})
	if Digest([]Entry{{"f", read}, {"d", dir}}) != want || Digest([]Entry{{"d", dir}, {"f", written}}) == want || Digest([]Entry{{"f", dir}, {"d", file}}) == want {
		t.Error("the digest follows the wrong things")
	}
}
