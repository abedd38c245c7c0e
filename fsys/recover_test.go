//go:build linux

package fsys_test

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// interrupt sends a batch, and asks about it after a crash that lost its reply. meanwhile
// runs while the server is down. The steps must end with these errnos.
func (r *rig) interrupt(b *draftBatch, meanwhile func(), want ...linux.Errno) {
	r.Helper()
	b.c.ok(b.records()...)
	r.stop()
	r.forgetLastNote()
	time.Sleep(20 * time.Millisecond) // for other birth times, since inode numbers are used again
	meanwhile()
	b.c = r.start().client(1)
	b.Inquire = true
	b.data = nil
	b.Reply = record.BatchReply{}
	b.send(want...)
}

func TestAnInterruptedBatchKnowsItsStepsThoughProgramsHaveGoneOn(t *testing.T) {
	r := serve(t, fsys.Options{})
	for _, name := range []string{"d/f", "d/log", "d/taken", "d/edited"} {
		r.put(name, []byte(name))
	}
	b := r.client(1).draftBatch(1)
	d, f, log, edited := b.file("d"), b.file("d/f"), b.file("d/log"), b.file("d/edited")
	b.remove(f, d, "f")
	b.mkdir(d, "taken")
	b.rename(log, d, "log", "log.1", 0)
	b.write(edited, record.Append, []byte("+ours"))
	lost := b.create(d, "lost", []byte("lost"))
	b.mkdir(d, "later")
	r.interrupt(b, func() {
		must(t, errors.Join(os.Remove(r.path("d/later")), os.Remove(r.path("d/lost")))) // the disk never had them
		r.put("d/f", []byte("a new f"))
		r.put("d/log", []byte("a new log"))
		r.put("d/edited", []byte("d/edited+ours+theirs"))
		must(t, os.Rename(r.path("d"), r.path("moved")))
	}, 0, linux.EEXIST, 0, 0, notTried, notTried, notTried)
	r.holds("moved/f", []byte("a new f"))
	r.holds("moved/edited", []byte("d/edited+ours+theirs"))
	if !b.result(f).Gone || !b.result(lost).Gone || b.result(log).Overtaken || !b.result(edited).Overtaken || b.result(d).Gone {
		t.Errorf("%+v", b.Reply.Files)
	}
}

func TestAWriteThatTheDiskToreIsUndoneWithTheWritesAfterIt(t *testing.T) {
	r := serve(t, fsys.Options{})
	old, fresh := random(1, 9000), random(2, 9000)
	r.put("torn", old)
	r.put("whole", old)
	b := r.client(1).draftBatch(1)
	torn, whole := b.file("torn"), b.file("whole")
	b.chmod(torn, 0o600)
	b.write(torn, record.Insist, fresh)
	b.write(whole, record.Insist, fresh)
	r.interrupt(b, func() { r.put("torn", slices.Concat(fresh[:512], old[512:1024], fresh[1024:])) }, 0, notTried, notTried)
	r.holds("torn", old)
	r.holds("whole", old)
	if got := b.result(torn); got.Surprised || got.Attr.Stamp() != b.c.stat("torn").Stamp() || got.Attr.Mode.Permissions() != 0o600 {
		t.Errorf("%+v", got)
	}
	if kept := b.c.conflicts(); len(kept) > 0 {
		t.Error(kept)
	}
}

func TestARemovalByAProgramIsNoProofOfTheStepsBeforeIt(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", []byte("old"))
	r.put("doomed", nil)
	b := r.client(1).draftBatch(1)
	root, f, doomed := b.file(""), b.file("f"), b.file("doomed")
	b.write(f, record.Insist, []byte("new"))
	b.remove(doomed, root, "doomed")
	r.interrupt(b, func() { r.put("f", []byte("old")) }, notTried, notTried)
}

func TestAChangeThatFormat1LeftBegunIsSettledWhenItComesAgain(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", nil)
	id := r.client(1).stat("f").ID
	r.stop()
	client := sha256.Sum256(fmt.Appendf([]byte{1, 15: 0}, "%q %q %v", "", "", false))
	var log []byte
	for seq, mark := range []record.Stamp{99, (&record.Attr{ID: id}).Stamp()} {
		line, err := binary.Append(slices.Clone(client[:16]), binary.LittleEndian, struct {
			Seq, Floor, Time uint64
			Begun            uint8
			File             record.Stamp
			_                [3]uint64
		}{Seq: uint64(seq + 1), Time: uint64(time.Now().Unix()), Begun: 1, File: mark})
		must(t, err)
		log = append(log, binary.LittleEndian.AppendUint32(line, crc32.ChecksumIEEE(line))...)
	}
	must(t, os.WriteFile(filepath.Join(r.options.State, "once", "log"), log, 0o600))
	c := r.start().client(1)
	c.ok(&record.Remove{Once: record.Once{Seq: 1}, Name: "f"}) // of an earlier f
	c.lists("", "f")
	c.ok(&record.Remove{Once: record.Once{Seq: 2}, Name: "f"})
	c.lists("", "")
}

// It runs in a process of its own, for the limit on descriptors.
func TestABatchThatNeedsTooManyDescriptorsMakesAPrefix(t *testing.T) {
	r, _ := asChild(t)
	if r == nil {
		t.Parallel()
		if out, err := prepare(t, fsys.Options{}).child("").CombinedOutput(); err != nil {
			t.Fatalf("%s", out)
		}
		return
	}
	must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 300, Max: 300}))
	for i := range 600 {
		r.put(fmt.Sprint(i), nil)
	}
	c := r.start().client(1)
	defer r.stop()
	for seq := uint64(1); len(c.names("")) > 0; seq++ {
		b, names := c.draftBatch(seq), c.names("")
		root := b.file("")
		for i, slot := range b.byName(root, names...) {
			b.remove(slot, root, names[i])
		}
		c.ok(b.records()...)
		left := len(c.names(""))
		if left == len(names) || left != len(b.Reply.Outcomes) || len(b.Reply.Files) != 1+len(names) {
			t.Fatalf("%d of %d are left, after %+v", left, len(names), b.Reply.Outcomes)
		}
	}
}

func TestABatchsModeIsFinal(t *testing.T) {
	r := serve(t, fsys.Options{})
	const onlyTheOwner = "\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x04\x00\x00\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff"
	if err := unix.Setxattr(r.dir, "system.posix_acl_default", []byte(onlyTheOwner), 0); err != nil {
		t.Skip("no ACLs here:", err)
	}
	b := r.client(1).draftBatch(1)
	root := b.file("")
	f, d := b.create(root, "f", nil), b.mkdir(root, "d")
	b.send()
	if b.result(f).Attr.Mode != p9.ModeRegular|0o644 || b.result(d).Attr.Mode != p9.ModeDirectory|0o755 {
		t.Errorf("%+v", b.Reply.Files)
	}
}
