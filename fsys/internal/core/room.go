//go:build linux

package core

import (
	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/temp"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// CheckRoom fails if there is certainly no room to upload n bytes to tmp, and to write
// them to a file on dir's file system, where they take the place of replaced bytes.
func (c *Core) CheckRoom(dir host.FD, tmp temp.Name, n, replaced int64) error {
	toCome, err := c.Temps.CheckRoom(tmp, n)
	if err != nil {
		return err
	}
	_, trash := c.Trash.Stats()
	stateFree, _ := c.state.Free()
	fileFree, _ := dir.Free()
	rootFree, _ := c.Tree.Root.Free()
	growth := n - replaced
	switch {
	case host.SameDevice(c.state, dir):
		stateFree -= growth
		fileFree += trash
	case host.SameDevice(c.Tree.Root, dir):
		rootFree -= growth
	}
	// The upload and the old bytes are a file each, which is in the state folder or has overflowed.
	fits := func(inState, overflowed int64) bool {
		return inState <= stateFree+trash && (overflowed == 0 || overflowed <= rootFree && c.overflow.Usable())
	}
	if growth <= fileFree && (fits(toCome+replaced, 0) || fits(toCome, replaced) || fits(replaced, toCome) || fits(0, toCome+replaced)) {
		return nil
	}
	return &record.Error{Errno: linux.ENOSPC, Text: "no space left on device: the server's disk has no room for the file"}
}
