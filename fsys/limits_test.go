//go:build linux

package fsys_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

func TestOversizedRecordsAreRefused(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", make([]byte, 1<<20))
	c := r.client(1)
	read := func(n int64) *record.Read { return &record.Read{File: at("f"), Ranges: []record.Range{{Len: n}}} }
	c.ok(read(record.MaxData))
	c.fails(linux.EMSGSIZE, read(record.MaxData+1))
	c.fails(linux.EMSGSIZE, read(record.MaxData), read(record.MaxData))
	signed := read(record.MaxSpan + 1)
	signed.Old = new(record.Signature)
	c.fails(linux.EMSGSIZE, signed)
	c.fails(linux.EINVAL, &record.CondWrite{Chunks: []record.Chunk{{Range: record.Range{Len: chunkdb.MaxSize + 1}}}})
	ask := condWrite(1, []byte("x"))
	ask.Old, ask.Near = new(record.Source), []record.Range{{Len: record.MaxSpan + 1}}
	c.fails(linux.EMSGSIZE, ask)
	c.fails(linux.EBADMSG, &record.CommitTmp{File: at("f"), Size: 1 << 60, Extents: []record.Range{{Len: 1 << 60}}})
}

func TestUploadsKeepToTheirSpace(t *testing.T) {
	r := serve(t, fsys.Options{TempSize: 1 << 20})
	c, call := r.client(1), save("f", random(1, 2<<20))
	c.fails(linux.EDQUOT, call...)
	zeros := &record.TmpWrite{Tmp: 1}
	zeros.Add(record.Op{Kind: record.OpZero, Len: 1})
	c.fails(linux.EDQUOT, zeros)
	if r.Stats()["temp_bytes"] > 1<<20+8192 {
		t.Error(r.Stats())
	}
	c.ok(&record.DropTmp{Tmp: call[0].(*record.MkTmp).Tmp})
	c.ok(save("f", random(1, 900_000))...)
	for i := range 4096 {
		c.ok(&record.MkTmp{Tmp: record.Tmp(i), Key: "k"})
	}
	c.ok(&record.MkTmp{Tmp: 5, Key: "k"})
	c.fails(linux.EMFILE, &record.MkTmp{Tmp: 5000, Key: "k"})
}

func TestUncollectedRepliesAreBoundedForTheWholeConnection(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", make([]byte, record.MaxData))
	c := r.client(1)
	call, _ := record.EncodeCall(&record.Read{File: at("f"), Ranges: []record.Range{{Len: record.MaxData}}})
	var ctl p9.File
	for i := range 128 {
		ctl = r.open(c.root, record.CtlFile, p9.ReadWrite)
		must(t, ctl.(srv.Mailbox).Post(t.Context(), uint64(i), call))
	}
	wantErrno(t, c.ctl.Post(t.Context(), 9, call), linux.ENOBUFS)
	r.client(2).stat("f")
	must(t, ctl.Close())
	c.stat("f")
}

func TestLongPathsCannotBlockTheListOfConflicts(t *testing.T) {
	r := serve(t, fsys.Options{})
	c := r.client(1)
	for range 20 {
		c.ok(&record.CommitTmp{File: at(strings.Repeat("no/", 20_000) + "f"), Base: 1, Policy: record.Yield})
	}
	n := 0
	for l := new(record.Conflicts); ; l.After = l.Reply[len(l.Reply)-1].ID {
		c.ok(l)
		if len(l.Reply) == 0 {
			break
		}
		n += len(l.Reply)
	}
	if n != 20 {
		t.Error(n, "conflicts")
	}
}

// It runs in a process of its own, for the limit on descriptors.
func TestOneClientCannotTakeAllDescriptors(t *testing.T) {
	r, _ := asChild(t)
	if r == nil {
		t.Parallel()
		if out, err := prepare(t, fsys.Options{}).child("").CombinedOutput(); err != nil {
			t.Fatalf("%s", out)
		}
		return
	}
	must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 500, Max: 500}))
	r.put("f", nil)
	greedy := r.start().client(1)
	defer r.stop()
	var err error
	var pin record.Pin
	for ; err == nil; pin++ {
		err = greedy.call(t.Context(), &record.Stat{File: record.Ref{Path: "f", Pin: pin}})
	}
	if !errors.Is(err, linux.EMFILE) || pin < 100 || pin > 200 {
		t.Error(pin, err)
	}
	r.client(2).ok(upload(&record.CommitTmp{File: record.Ref{Path: "f", Pin: 1}}, 0, []byte("works"))...)
}

func TestTheNumberOfHoldersIsBounded(t *testing.T) {
	t.Parallel()
	r := prepare(t, fsys.Options{State: shm(t)})
	r.restart()
	r.stop()
	marks := &rig{TB: t, dir: r.options.State}
	for i := range 4096 { // the previous server's
		marks.put(fmt.Sprintf("holders/%032x", i), nil)
	}
	c := r.start().connect(srv.Grant{}, nil)
	c.fails(linux.EUSERS, &record.Hello{Leases: true})
	c.ok(new(record.Hello))
}
