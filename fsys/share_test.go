//go:build linux

package fsys_test

import (
	"errors"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

func (r *rig) withKey(key string) *client {
	return r.connect(srv.Grant{ID: key}, &record.Hello{Client: record.ClientID{1}})
}

// untilRefused makes calls until one fails with EDQUOT, and returns how many did not.
func (c *client) untilRefused(call func(i int) []record.Record) int {
	c.Helper()
	for i := range 200 {
		if err := c.call(c.Context(), call(i)...); errors.Is(err, linux.EDQUOT) {
			return i
		} else if err != nil {
			c.Fatal(err)
		}
	}
	c.Fatal("nothing was refused")
	return 0
}

// onSmallDisk serves an export that shares a disk of 32 MiB with its state.
func onSmallDisk(t *testing.T) *rig {
	disk := t.TempDir()
	if err := unix.Mount("tmpfs", disk, "tmpfs", 0, "size=32m"); err != nil {
		t.Skip("cannot mount:", err)
	}
	t.Cleanup(func() { must(t, unix.Unmount(disk, unix.MNT_DETACH)) })
	r := prepare(t, fsys.Options{State: disk + "/state", TrashSize: -1})
	r.dir = disk + "/export"
	r.put("f", random(1, 512<<10))
	return r.start()
}

func unfinishedUpload(i int) []record.Record {
	w := &record.TmpWrite{Tmp: record.Tmp(1 + i)}
	w.AddLiteral(random(2, 256<<10))
	return []record.Record{w}
}

func TestOneKeyLeavesRoomForOthersUploads(t *testing.T) {
	for name, start := range map[string]func(*testing.T) *rig{
		"temp-size": func(t *testing.T) *rig { return serve(t, fsys.Options{TempSize: 32 << 20}) },
		"disk":      onSmallDisk,
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t)
			greedy := r.withKey("greedy")
			if n := greedy.untilRefused(unfinishedUpload); n < 85 || n > 96 {
				t.Errorf("a key got %d of the 128 pieces that fit", n)
			}
			greedy.fails(linux.EDQUOT, &record.Room{Tmp: 1000, Bytes: 2 << 20})
			r.withKey("other").ok(save("g", random(3, 2<<20))...)
			for i := range 20 {
				greedy.ok(&record.DropTmp{Tmp: record.Tmp(1 + i)})
			}
			greedy.ok(unfinishedUpload(0)...)
		})
	}
}

func TestOneKeyLeavesRoomForOthersConflicts(t *testing.T) {
	r := onSmallDisk(t)
	version := func(i int) []byte { return random(byte(10+i), 512<<10) }
	overwrite := func(i int) []record.Record {
		const neverSeen = 1
		return upload(&record.CommitTmp{File: at("f"), Base: neverSeen, Policy: record.Win}, 0, version(i))
	}
	kept := r.withKey("greedy").untilRefused(overwrite)
	if kept < 35 || kept > 48 {
		t.Errorf("a key got %d of the 64 conflicts that fit", kept)
	}
	r.holds("f", version(kept-1))

	r.restart()
	greedy := r.withKey("greedy")
	if more := greedy.untilRefused(overwrite); more > 1 {
		t.Errorf("after a restart it got %d more", more)
	}
	r.withKey("other").ok(overwrite(100)...)
	for _, k := range greedy.conflicts()[:5] {
		greedy.ok(&record.DropConflict{ID: k.ID})
	}
	greedy.ok(overwrite(101)...)
}
