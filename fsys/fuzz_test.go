//go:build linux

package fsys_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// fuzzRig starts an export for inputs confined to pub, and returns a function that lays that folder out afresh.
func fuzzRig(f *testing.F) func(*testing.T) *rig {
	r := prepare(f, fsys.Options{State: shm(f), TempSize: 32 << 20, TrashSize: 1 << 20})
	r.dir = shm(f)
	r.put("secret", []byte("secret"))
	f.Cleanup(r.stop)
	r.start()
	return func(t *testing.T) *rig {
		one := &rig{TB: t, Export: r.Export, dir: r.dir}
		one.put("pub/f", random(1, 20_000))
		one.put("pub/d/g", nil)
		must(t, os.Symlink("../secret", one.path("pub/l")))
		t.Cleanup(func() {
			for _, file := range one.files {
				_ = file.Close() // it may report an unfinished script
			}
			one.holds("secret", []byte("secret"))
			unlock(one.path("pub"))
			must(t, os.RemoveAll(one.path("pub")))
			if left, _ := os.ReadDir(r.dir); len(left) != 1 || r.Stats()["open_files"] != 0 {
				t.Error(left, r.Stats())
			}
		})
		return one
	}
}

// unlock gives the owner all rights to the folders of a tree.
func unlock(dir string) {
	_ = os.Chmod(dir, 0o700)
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if e.IsDir() {
			unlock(dir + "/" + e.Name())
		}
	}
}

func FuzzCallsOnALiveExport(f *testing.F) {
	old := random(1, 20_000)
	copying := &record.TmpWrite{Sources: []record.Source{{Path: "f"}}}
	copying.Add(record.Op{Kind: record.OpCopy, Len: 100})
	copying.Add(record.Op{Kind: record.OpZero, Len: 9000})
	ask := condWrite(0, old[:9000])
	ask.Old, ask.Near = &copying.Sources[0], []record.Range{{Len: 9000}}
	for _, call := range slices.Concat(touching("d", "g"), [][]record.Record{
		{&record.Hello{Leases: true}, &record.List{}, &record.Renew{}, &record.Bye{}},
		{copying, ask, &record.Outline{Source: copying.Sources[0], Range: record.Range{Len: 99}}, &record.DropTmp{}},
		{&record.Read{File: record.Ref{Path: "f", Pin: 1}, Ranges: ask.Near, Old: new(record.Signature(delta.Sign(old[:900], 128, 9000))), WantSum: true}},
		{&record.Hashes{File: at("f"), Range: record.Range{Off: 5, Len: 1 << 20}, Have: []uint32{1}}, &record.Locate{}, &record.StatFS{}},
		{&record.CommitTmp{File: at("f"), Base: 1, Policy: record.Win, Keep: 5, Size: 9000}, &record.Conflicts{}, &record.ReadConflict{ID: "0"}},
		{&record.SetXattr{File: at("f"), Xattr: record.Xattr{Name: "user.a"}}, &record.Rename{Dir: at("d"), Name: "g", NewName: "f", Guard: true}},
		upload(&record.CommitTmp{File: at("f"), Policy: record.Merge}, 4000, old[:200]),
	}) {
		b, err := record.EncodeCall(call...)
		must(f, err)
		f.Add(b)
	}
	fresh := fuzzRig(f)
	f.Fuzz(func(t *testing.T, b []byte) {
		call, err := record.DecodeCall(b)
		if err != nil {
			return
		}
		c := fresh(t).connect(pub, nil)
		defer c.ok(&record.Bye{Forget: true})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		reply, err := c.exchange(ctx, b)
		must(t, err)
		if err := record.DecodeReply(reply, call...); err != nil {
			if _, ok := errors.AsType[*record.Error](err); !ok {
				t.Fatal("the reply is malformed:", err)
			}
		}
	})
}

func FuzzTheTextOfCtl(f *testing.F) {
	f.Add(fmt.Appendf(nil, "mktmpfile\ntmpwrite 0 3\nnewcommittmp 3 %x\n", sha256.Sum256([]byte("new"))), uint8(7))
	f.Add([]byte("condwrite "+chunkLines(random(1, 20_000))[0]+"tmpwrite 99999999999 1\nx"), uint8(200))
	fresh := fuzzRig(f)
	f.Fuzz(func(t *testing.T, script []byte, step uint8) {
		r := fresh(t)
		commits := r.Stats()["commits_total"]
		ctl := r.open(r.attach(srv.Peer{Grant: pub}), "f/ctl", p9.ReadWrite)
		for part := range slices.Chunk(script, int(step)+1) {
			if n, err := ctl.WriteAt(part, 0); err == nil && n != len(part) || err != nil && readAll(t, ctl) == "" {
				t.Fatalf("took %d of %d bytes, and gave no reason: %v", n, len(part), err)
			}
		}
		if _ = ctl.Close(); r.Stats()["commits_total"] == commits {
			r.holds("pub/f", random(1, 20_000))
		}
	})
}
