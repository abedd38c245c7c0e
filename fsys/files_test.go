//go:build linux

package fsys_test

import (
	"context"
	"crypto/sha1"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/fsimpl/test"
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// libraryClient connects the p9 library's client to the export, through srv.
func (r *rig) libraryClient() *p9.Client {
	s := srv.New(r.Export, srv.Options{})
	near, far := net.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.ServeConn(far)
	}()
	r.Cleanup(func() {
		near.Close()
		<-done
		must(r, s.Shutdown(context.Background()))
	})
	c, err := p9.NewClient(near)
	must(r, err)
	return c
}

func readAll(t testing.TB, f p9.File) string {
	t.Helper()
	b, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<40))
	must(t, err)
	return string(b)
}

func TestTheLibrarysChecksPass(t *testing.T) {
	t.Parallel()
	// The checks close few of their files, so this export is not held to account for descriptors.
	dir := t.TempDir()
	e, err := fsys.Open(dir, fsys.Options{State: t.TempDir()})
	must(t, err)
	defer e.Close()
	test.TestFile(t, e)
	must(t, errors.Join(os.WriteFile(dir+"/f", []byte("text"), 0o600), os.Symlink("f", dir+"/l")))
	mask := p9.AttrMask{Mode: true, Size: true}
	test.TestReadOnlyFS(t, e,
		test.WithFile("f", "text", p9.Attr{Mode: p9.ModeRegular | 0o600, Size: 4}, mask),
		test.WithSymlink("l", "f", p9.Attr{Mode: p9.ModeSymlink | 0o777, Size: 1}, mask))
}

func TestTheLibrarysClientWorks(t *testing.T) {
	r := serve(t, fsys.Options{})
	root, err := r.libraryClient().Attach("")
	must(t, err)
	_, err = root.Mkdir("d", 0o750, p9.NoUID, p9.NoGID)
	must(t, err)
	f, _, _, err := r.walk(root, "d").Create("f", p9.ReadWrite, 0o640, p9.NoUID, p9.NoGID)
	must(t, err)
	data := random(1, 3<<20)
	_, err = f.WriteAt(data, 0)
	must(t, errors.Join(err, f.FSync(), r.walk(root, "d").RenameAt("f", root, "g")))
	r.holds("g", data)
	if readAll(t, f) != string(data) {
		t.Error("other bytes came back")
	}
	wantErrno(t, root.UnlinkAt("d", 0), linux.EISDIR)
	must(t, errors.Join(f.Close(), root.UnlinkAt("d", 0x200)))
	entries, err := r.open(root, "", p9.ReadOnly).Readdir(0, 4096)
	must(t, err)
	if len(entries) != 3 || entries.Find("g") == nil {
		t.Error(entries)
	}
}

func TestAnyClientCanUseTheConnectionsFiles(t *testing.T) {
	r := serve(t, fsys.Options{Counters: func() map[string]int64 { return map[string]int64{"extra": 7} }})
	r.put("sub/f", []byte("four"))
	root, err := r.libraryClient().Attach(record.Aname + "/sub")
	must(t, err)
	ctl, stat := r.open(root, "ctl", p9.ReadWrite), &record.Stat{File: at("f")}
	call, _ := record.EncodeCall(stat)
	_, err = ctl.WriteAt(call, 5)
	must(t, err)
	reply := make([]byte, 4096)
	n, _ := ctl.ReadAt(reply, 5)
	must(t, record.DecodeReply(reply[:n], stat))
	if stat.Reply.Size != 4 {
		t.Error(stat.Reply)
	}
	if text := readAll(t, r.open(root, "stats", p9.ReadOnly)); !strings.Contains(text, "\nextra 7\n") || !strings.Contains(text, "\nindex_ready 1\n") {
		t.Error(text)
	}
	if entries, err := r.open(root, "", p9.ReadOnly).Readdir(0, 4096); err != nil || len(entries) != 3 {
		t.Error(entries, err)
	}
}

func chunkLines(data []byte) (lines []string) {
	for _, k := range chunkdb.Split(data, 0) {
		b := data[k.Off:][:k.Len]
		lines = append(lines, fmt.Sprintf("%d %d %016x %x\n", k.Off, k.Len, xxhash.Sum64(b), sha1.Sum(b)))
	}
	return lines
}

func TestHashesListsTheVersionThatWasOpened(t *testing.T) {
	r := serve(t, fsys.Options{})
	root, err := r.libraryClient().Attach("")
	must(t, err)
	for _, size := range []int{0, 1, 1 << 20, 3<<20 + 17} {
		data := random(2, size)
		r.put("f", data)
		hashes := r.open(root, "f/hashes", p9.ReadOnly)
		r.client(1).ok(save("f", random(3, size/2))...)
		for range 2 {
			if got, want := readAll(t, hashes), strings.Join(chunkLines(data), ""); got != want {
				t.Errorf("%d bytes: got %.200q, want %.200q", size, got, want)
			}
		}
	}
	_, _, err = r.walk(root, "f/hashes").Open(p9.WriteOnly)
	wantErrno(t, err, linux.EACCES)
	r.put("d/hashes", []byte("the user's own"))
	if got := readAll(t, r.open(root, "d/hashes", p9.ReadOnly)); got != "the user's own" {
		t.Error(got)
	}
}

func TestAPersonCanSaveThroughCtl(t *testing.T) {
	r := serve(t, fsys.Options{})
	known := random(3, 1500)
	want := append(slices.Clone(known), "\x01new\n"...)
	r.put("other", known)
	r.client(1).finds(known)
	script := fmt.Sprintf("\nmktmpfile\ncondwrite %scondwrite 1500 5 1 %040x\ntmpwrite 1500 5\n\x01new\n\ncommittmp 1505 %x\n", chunkLines(known)[0], 0, sha256.Sum256(want))
	root := r.attach(srv.Peer{})
	for _, step := range []int{1, 7, len(script)} {
		r.put("f", []byte("old"))
		ctl := r.open(root, "f/ctl", p9.ReadWrite)
		for part := range slices.Chunk([]byte(script), step) {
			_, err := ctl.WriteAt(part, 0)
			must(t, err)
		}
		if got := readAll(t, ctl); got != "have 0 1500\nmissing 1500 5\ncommitted\n" {
			t.Errorf("in steps of %d: %q", step, got)
		}
		r.holds("f", want)
	}
}

func TestCtlSaysWhatIsWrong(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", []byte("old"))
	root := r.attach(srv.Peer{})
	for script, want := range map[string]linux.Errno{
		"frob\n": linux.EINVAL, "tmpwrite -1 1\n": linux.EINVAL, strings.Repeat("x", 300): linux.EINVAL,
		fmt.Sprintf("tmpwrite 0 1\nxcommittmp 1 %064x\n", 0): linux.EBADMSG,
	} {
		ctl := r.open(root, "f/ctl", p9.ReadWrite)
		_, err := ctl.WriteAt([]byte(script), 0)
		wantErrno(t, err, want)
		if !strings.HasPrefix(readAll(t, ctl), "error ") {
			t.Errorf("%q: no reason", script)
		}
		must(t, ctl.Close())
	}
	ctl := r.open(root, "f/ctl", p9.ReadWrite)
	_, err := ctl.WriteAt([]byte("tmpwrite 0 5\nab"), 0)
	must(t, err)
	wantErrno(t, ctl.Close(), linux.EINVAL)
	r.holds("f", []byte("old"))
	if r.Stats()["temp_bytes"] != 0 {
		t.Error("an upload outlived its ctl")
	}
}

func TestAFilesCtlTakesCallsAboutThatFile(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", []byte("old"))
	r.put("other", []byte("other"))
	ctl := r.open(r.attach(srv.Peer{}), "f/ctl", p9.ReadWrite)
	call := func(records ...record.Record) error {
		b, _ := record.EncodeCall(records...)
		_, err := ctl.WriteAt(b, 0)
		must(t, err)
		return record.DecodeReply([]byte(readAll(t, ctl)), records...)
	}
	must(t, os.Rename(r.path("f"), r.path("g")))
	read := &record.Read{File: at("other"), Ranges: []record.Range{{Len: 9}}}
	must(t, errors.Join(call(save("other", []byte("new"))...), call(read)))
	r.holds("g", []byte("new"))
	r.holds("other", []byte("other"))
	if string(read.Reply.Data) != "new" {
		t.Errorf("%q", read.Reply.Data)
	}
	wantErrno(t, call(&record.Remove{Name: "other"}), linux.EINVAL)
}

func TestSlotsPairEachReplyWithItsCall(t *testing.T) {
	r := serve(t, fsys.Options{})
	c, ctx := r.client(1), t.Context()
	call, _ := record.EncodeCall(&record.Unpin{})
	early := make(chan []byte)
	go func() {
		reply, _ := c.ctl.Take(ctx, 7, 100)
		early <- reply
	}()
	must(t, c.ctl.Post(ctx, 7, call))
	if string(<-early) != "\x00" {
		t.Error("a read that came first missed its reply")
	}
	must(t, c.ctl.Post(ctx, 7, call))
	wantErrno(t, c.ctl.Post(ctx, 7, call), linux.EBUSY)
	must(t, c.ctl.Post(ctx, 7+record.Slots, nil))
	_, err := c.ctl.Take(ctx, 7, 100)
	wantErrno(t, err, linux.ECANCELED)
	if reply, err := c.ctl.Take(ctx, 7+record.Slots, 100); err != nil || len(reply) > 0 {
		t.Error(reply, err)
	}
	must(t, c.ctl.Post(ctx, 8, call))
	_, err = c.ctl.Take(ctx, 8, 0)
	wantErrno(t, err, linux.EMSGSIZE)
	reply, err := c.exchange(ctx, []byte{31})
	must(t, err)
	wantErrno(t, record.DecodeReply(reply, &record.Unpin{}), linux.EPROTO)
}
