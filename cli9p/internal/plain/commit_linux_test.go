package plain

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var f = record.Ref{Path: "f"}

func TestAWholeFileIsMadeAndReplacedByRename(t *testing.T) {
	onEach(t, func(r *rig) {
		data, when := random(3<<20+5), record.Time{Sec: 1e9}
		r.fails(linux.ENOENT, upload(&record.CommitTmp{File: f}, 0, data[:9])...)
		first := &record.CommitTmp{File: f, Create: p9.ModeRegular | 0o664, Set: record.Set{HasMTime: true, MTime: when}}
		r.ok(upload(first, 0, data)...)
		r.holds("f", data)
		was := r.attrOf("f")
		if first.Reply.File.Stamp() != was.Stamp() || was.MTime != when || was.Mode != first.Create {
			r.Errorf("%+v, and the file is %+v", first.Reply, was)
		}
		second := &record.CommitTmp{File: f, Base: was.Stamp()}
		r.ok(upload(second, 0, data[100:])...)
		r.holds("f", data[100:])
		if now := r.attrOf("f"); now.ID == was.ID || now.Mode != was.Mode || second.Reply.Before != was.Stamp() || second.Reply.File.Stamp() != now.Stamp() {
			r.Errorf("%+v, and the file is %+v", second.Reply, now)
		}
		if names := r.listed(); len(names) != 1 {
			r.Error(names)
		}
	})
}

func TestALinkedOrPinnedFileIsWrittenInPlace(t *testing.T) {
	onEach(t, func(r *rig) {
		r.put("f", []byte("a long version"))
		must(r, os.Link(r.path("f"), r.path("g")))
		r.ok(upload(&record.CommitTmp{File: f}, 0, []byte("short"))...)
		r.holds("g", []byte("short"))
		made := &record.Make{Name: "h", Mode: p9.ModeRegular | 0o444, Pin: 1}
		r.ok(made)
		c := &record.CommitTmp{File: record.Ref{Path: "h", Pin: 1}, Override: true, Size: 9}
		r.ok(upload(c, 0, []byte("pinned"))...)
		r.holds("h", []byte("pinned\x00\x00\x00"))
		if c.Reply.File.ID != made.Reply.File.ID || c.Reply.File.Mode != made.Mode {
			r.Errorf("%+v", c.Reply.File)
		}
	})
}

func TestPoliciesOnAChangedFile(t *testing.T) {
	onEach(t, func(r *rig) {
		for policy, want := range map[record.Policy]string{
			record.Insist: "0123456789", record.Win: "01\x00xy\x00", record.Yield: "0123456789", record.Merge: "012xy56789",
		} {
			r.put("f", []byte("0123456789"))
			c := &record.CommitTmp{File: f, Base: 1, Policy: policy, Keep: 2, Size: 6}
			if call := upload(c, 3, []byte("xy")); policy == record.Insist {
				r.fails(linux.EDEADLK, call...)
			} else {
				r.ok(call...)
			}
			r.holds("f", []byte(want))
			if strings.HasPrefix(c.Reply.Conflict, "f.conflict-") != (policy == record.Yield) {
				r.Errorf("policy %d: conflict %q", policy, c.Reply.Conflict)
			} else if policy == record.Yield {
				r.holds(c.Reply.Conflict, []byte("01\x00xy\x00"))
			}
		}
		must(r, os.Remove(r.path("f")))
		c := &record.CommitTmp{File: f, Base: 1, Policy: record.Yield}
		r.ok(upload(c, 0, []byte("orphan"))...)
		r.holds(c.Reply.Conflict, []byte("orphan"))
	})
}

func TestConcurrentCommitsDoNotMix(t *testing.T) {
	onEach(t, func(r *rig) {
		r.put("log", nil)
		var wg sync.WaitGroup
		for i := range 8 {
			line := bytes.Repeat([]byte{byte('a' + i)}, 200_000)
			for _, c := range []*record.CommitTmp{{File: record.Ref{Path: "log"}, Policy: record.Append}, {File: f, Create: 0o600}} {
				wg.Go(func() {
					if err := r.Do(r.Context(), upload(c, 0, line)...); err != nil {
						r.Error(err)
					}
				})
			}
		}
		wg.Wait()
		for name, want := range map[string]string{"log": "8 1600000", "f": "1 200000"} {
			b, err := os.ReadFile(r.path(name))
			if size := len(b); err != nil || fmt.Sprint(len(slices.Compact(b)), size) != want {
				r.Errorf("%s: %d bytes, %v; want runs and bytes %s", name, size, err, want)
			}
		}
	})
}

func TestZerosStayHolesAndABadUploadIsRefused(t *testing.T) {
	onEach(t, func(r *rig) {
		want := append(make([]byte, record.PieceSize-1), 'x')
		stale, w := &record.TmpWrite{Tmp: 1}, &record.TmpWrite{Tmp: 1}
		stale.AddLiteral([]byte("overwritten"))
		w.Add(record.Op{Kind: record.OpZero, Len: record.PieceSize - 1})
		w.AddLiteral([]byte("x"))
		c := &record.CommitTmp{Tmp: 1, File: f, Create: 0o600, Size: 5 << 30, Extents: []record.Range{{Len: record.PieceSize}}}
		c.Sum = record.SumPieces(c.Extents, []record.Sum{sha256.Sum256(want)})
		r.fails(linux.EBADMSG, stale, c)
		r.ok(w, c)
		read := &record.Read{File: f, Ranges: []record.Range{{Len: 20}, {Off: record.PieceSize - 2, Len: 3}}}
		r.ok(read)
		if c.Reply.File.Size != 5<<30 || c.Reply.File.Blocks > 600 || string(read.Reply.Data) != string(want[:21])+"x\x00" {
			r.Errorf("%+v %q", c.Reply.File, read.Reply.Data)
		}
		if len(r.spools) > 0 {
			r.Error("the spool outlived its commit")
		}
	})
}
