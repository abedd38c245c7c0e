//go:build linux

package calls

import (
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// folderNear returns the folder that ref names, or else the one that its file is in, and that file's attributes.
func (c *call) folderNear(ref record.Ref) (host.FD, record.Attr, error) {
	h, err := c.file(&ref)
	if err != nil {
		return host.None, record.Attr{}, err
	}
	defer h.release()
	a, err := c.Tree.Stat(h.fd)
	if err != nil {
		return host.None, a, err
	}
	if !a.Mode.IsDir() {
		dirPath, _ := host.Split(c.pathOf(h, ref.Path))
		dir, parent, err := c.Tree.Find(c.Tree.Root, dirPath, record.ID{})
		if err == nil && host.SameVolume(parent.ID, a.ID) {
			return dir, a, nil
		}
		dir.Close() // the file is mounted there, so it must speak for itself
	}
	fd, err := h.fd.Dup()
	return fd, a, err
}

func (c *call) limits(r *record.Limits) error {
	dir, _, err := c.folderNear(r.File)
	if err != nil {
		return err
	}
	defer dir.Close()
	r.Reply, err = host.Limits(dir)
	r.Reply.ReadOnly = r.Reply.ReadOnly || c.ReadOnly
	return err
}

func (c *call) room(r *record.Room) error {
	if err := c.Writable(); err != nil {
		return err
	}
	dir, file, err := c.folderNear(r.File)
	if err != nil {
		return err
	}
	defer dir.Close()
	var replaced int64
	if file.Mode.IsRegular() {
		replaced = min(r.Bytes, file.Size, file.Blocks*512)
	}
	return c.CheckRoom(dir, c.tmpName(r.Tmp), r.Bytes, replaced)
}
