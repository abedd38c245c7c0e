package record

import (
	"bytes"
	"fmt"
	"os"
	"reflect"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
)

func sampleBatch() *Batch {
	written := file
	written.Size = 20
	written.ATime = set.ATime
	written.MTime = set.MTime
	delegated := dir
	delegated.Sole = true
	return &Batch{
		Once: once, Guess: GuessOf([]Stamp{3}), Tmp: 4, Sum: SumWrites([]Sum{sum, {}}), Session: 6,
		Files: []Operand{{Ref: Ref{Path: "d", ID: dir.ID}}, {Dir: 1, Name: "old"}, {Ref: ref, Stamp: 3}},
		Steps: []Step{
			{Kind: StepMake, File: 4, Dir: 1, Name: "tmp", Mode: p9.ModeRegular | 0o644, Pin: 6, Whole: true},
			{Kind: StepWrite, File: 4, Size: 9, Extents: []Range{{0, 9}}, Resized: true},
			{Kind: StepRename, File: 4, Dir: 1, Name: "tmp", NewDir: 1, NewName: "old", Victim: 2, Exact: true, Guard: true},
			{Kind: StepWrite, File: 3, Policy: Merge, Keep: 5, Size: 20, Extents: spans, Set: set, Override: true, Locked: true},
			{Kind: StepLink, File: 3, Dir: 1, Name: "link"},
			{Kind: StepRemove, File: 3, Dir: 1, Name: "f", Exact: true},
			{Kind: StepMake, File: 5, Dir: 1, Name: "l", Mode: p9.ModeSymlink, Target: "t"},
			{Kind: StepSetAttr, File: 1, Set: Set{HasMTime: true, Now: true}},
			{Kind: StepSetXattr, File: 1, Xattr: Xattr{"user.a", []byte("v")}, Create: true},
		},
		Reply: BatchReply{
			Outcomes: []Outcome{{Step: 2, Conflict: "id", Astray: true}, {Step: 8, Errno: linux.EPERM, Text: "why"}},
			Files: []Result{
				{Slot: 1, Attr: delegated}, {Slot: 2, Gone: true}, {Slot: 3, Attr: written, Surprised: true},
				{Slot: 5, Attr: Attr{ID: ID{7, 8}, Mode: p9.ModeSymlink, Target: "t", Size: 1}, Overtaken: true},
			},
		},
	}
}

func revision2Samples() []Record {
	excerpt := Excerpt{Earlier{Source{"e", 5}, 99}, spans, 0x0807}
	diffs := []StreamDiff{{Range{1, 2}, []byte("hi")}}
	return []Record{
		sampleBatch(),
		with(&Delegate{Folders: []uint64{300, 2}}, func(r *Delegate) { r.Reply.Granted = []uint64{2} }),
		&Release{Session: 4, Event: 5, Folders: []uint64{2, 300}, CaughtUp: true},
		&Limits{ref, LimitsReply{MaxSize: 1 << 44, MaxName: 255, Chown: true, Xattrs: true}},
		&Room{File: ref, Tmp: 4, Bytes: 5},
		with(&Names{Dir: ref, Cookie: 7}, func(r *Names) { r.Reply.Entries = []Name{{"f", 300, p9.ModeRegular}} }),
		with(&Compare{Dir: Ref{Path: "d"}, Buckets: []uint64{7}, Thorough: true, Contents: true}, func(r *Compare) {
			r.Reply.Usual = Attr{UID: 1000, GID: 100, HasXattrs: true}
			r.Reply.Sum = &sum
		}),
		&ListTree{Ref{Path: "d"}, []FolderPage{{"", Page{Entries: []Entry{{"e", dir}}}}, {"e", Page{Entries: []Entry{{"f", file}}, Next: 7}}}},
		&Where{Reply: "/d"},
		with(&Recall{Old: excerpt.Earlier}, func(r *Recall) { r.Reply.Found = true }),
		with(&Locate{ID: ref.ID, Thorough: true}, func(r *Locate) { r.Reply.Path = "d/f" }),
		&Relist{ref.ID, []OldListing{{"d", 7, 2, 1000}, {"d/e", 8, 0, 900}, {"g", 9, 1, 0}}, []ListingNews{
			{Leased: true, Dir: Attr{ID: ref.ID}, Newer: []Entry{{Name: "f"}}, Sketch: []uint32{5}, Digest: 6}, {Leased: true, Sole: true, Same: true}, {},
		}},
		&Keep{File: Source{"f", 3}},
		&Diff{Source{"f", 3}, spans, excerpt, patch},
		&Streams{Source{"f", 3}, 4, []uint32{5}, true, StreamsReply{[]Stream{{Range{1, 2}, 1}, {Range{10, 5}, 0}}, []int64{300}, sig}},
		&SignStreams{Source{"f", 3}, spans, []Range{{6, 7}}, 128, 8, sig},
		&ReadStreams{Source{"f", 3}, spans, &excerpt, []Range{{6, 7}}, diffs},
		with(&WriteStreams{Tmp: 4, Old: Source{"f", 3}, Streams: spans, Diffs: diffs}, func(r *WriteStreams) { r.Reply.Missing = spans }),
		with(&TmpCopy{Tmp: 4, File: ref, Stamp: 3, Ranges: spans, Shift: -1}, func(r *TmpCopy) { r.Reply.Sum = sum }),
		with(&Extents{File: ref, Stamp: 3, Off: 1}, func(r *Extents) { r.Reply.Data, r.Reply.End = spans, 20 }),
		&Resemble{"d", 4, []uint32{5}, sig, excerpt.Earlier},
	}
}

func TestRevision2IsFixed(t *testing.T) {
	inquiry := &Batch{Once: once, Inquire: true, Reply: sampleBatch().Reply}
	var text []byte
	for _, r := range append(revision2Samples(), inquiry) {
		call, reply := encoded(t, r)
		text = fmt.Appendf(text, "%s\n> % x\n< % x\n", reflect.TypeOf(r).Elem().Name(), call, reply)
	}
	list, _ := EncodeEvents([]Event{{Kind: EventRecall, Ino: 2}, {Kind: EventFlush, Ino: 300}})
	text = fmt.Appendf(text, "events\n< % x\n", list)
	if *update {
		if err := os.WriteFile("testdata/wire2.txt", text, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile("testdata/wire2.txt")
	if err != nil || !bytes.Equal(text, bytes.ReplaceAll(want, []byte("\r"), nil)) {
		t.Errorf("the wire has changed (%v); run with -update and look at the difference", err)
	}
}

func TestAnInquiryGetsTheWholeReplyWithoutTheSteps(t *testing.T) {
	want := sampleBatch().Reply
	call, reply := encoded(t, &Batch{Once: once, Inquire: true, Reply: want})
	got, err := DecodeCall(call)
	if err != nil || DecodeReply(reply, got...) != nil || !reflect.DeepEqual(got[0].(*Batch).Reply, want) {
		t.Errorf("got %+v (%v), want %+v", got, err, want)
	}
}

func TestBothEndsRefuseAMalformedBatch(t *testing.T) {
	for name, spoil := range map[string]func(*Batch){
		"a file in a later folder": func(b *Batch) { b.Files[1].Dir = 3 },
		"a slot that is not made":  func(b *Batch) { b.Steps[4].File = 5 },
		"no slot":                  func(b *Batch) { b.Steps[4].Dir = 0 },
		"a whole file unwritten":   func(b *Batch) { b.Steps[1].File = 3 },
		"a whole file at the end":  func(b *Batch) { b.Steps = b.Steps[:1] },
		"an extent past the size":  func(b *Batch) { b.Steps[3].Size = 14 },
		"too many steps":           func(b *Batch) { b.Steps = append(b.Steps, make([]Step, MaxSteps)...) },
	} {
		b := sampleBatch()
		spoil(b)
		call, err := EncodeCall(b)
		if _, bad := DecodeCall(call); err == nil || bad == nil {
			t.Errorf("%s: encoding gave %v, and decoding %v", name, err, bad)
		}
	}
}
