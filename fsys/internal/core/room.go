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
	forState := toCome + replaced
	stateFree, _ := c.state.Free()
	fileFree, _ := dir.Free()
	fits := n-replaced <= fileFree && forState <= stateFree+trash
	if host.SameDevice(c.state, dir) {
		fits = n-replaced+forState <= fileFree+trash
	}
	if !fits {
		return &record.Error{Errno: linux.ENOSPC, Text: "the server's disk has no room for the file"}
	}
	return nil
}
