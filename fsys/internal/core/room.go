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
func (s *Scope) CheckRoom(dir host.FD, tmp temp.Name, n, replaced int64) error {
	toCome, err := s.Temps.CheckRoom(tmp, s.User, n)
	if err != nil {
		return err
	}
	_, trash := s.Trash.Stats()
	stateFree, _ := s.state.Free()
	fileFree, _ := dir.Free()
	rootFree, _ := s.Tree.Root.Free()
	growth := n - replaced
	switch {
	case host.SameDevice(s.state, dir):
		stateFree -= growth
		fileFree += trash
	case host.SameDevice(s.Tree.Root, dir):
		rootFree -= growth
	}
	// The upload and the old bytes are a file each, which is in the state folder or has overflowed.
	fits := func(inState, overflowed int64) bool {
		return inState <= stateFree+trash && (overflowed == 0 || overflowed <= rootFree && s.overflow.Usable())
	}
	if growth <= fileFree && (fits(toCome+replaced, 0) || fits(toCome, replaced) || fits(replaced, toCome) || fits(0, toCome+replaced)) {
		return nil
	}
	return &record.Error{Errno: linux.ENOSPC, Text: "no space left on device: the server's disk has no room for the file"}
}
