package cli9p

import (
	"context"
	"io/fs"
	"path"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Info describes a file.
type Info struct {
	Name     string // the last element of its name; "/" for the root
	Mode     fs.FileMode
	Size     int64
	Target   string // of a symbolic link
	UID, GID uint32 // as the server counts them
	Links    uint32
	Inode    uint64

	ModTime, ChangeTime, AccessTime time.Time
}

func infoOf(name string, a *record.Attr) Info {
	return Info{
		Name: name, Mode: files.LocalMode(a.Mode), Size: a.Size, Target: a.Target,
		UID: uint32(a.UID), GID: uint32(a.GID), Links: a.NLink, Inode: a.ID.Ino,
		ModTime: a.MTime.Time(), ChangeTime: a.CTime.Time(), AccessTime: a.ATime.Time(),
	}
}

// Stat describes a file, or the one that a symbolic link leads to.
func (c *Client) Stat(ctx context.Context, name string) (Info, error) { return c.stat(ctx, name, true) }

// Lstat describes a file, or a symbolic link itself.
func (c *Client) Lstat(ctx context.Context, name string) (Info, error) {
	return c.stat(ctx, name, false)
}

func (c *Client) stat(ctx context.Context, name string, follow bool) (Info, error) {
	f, made, err := c.find(ctx, name, follow)
	if made != nil {
		f.Attr, err = made.Stat(ctx)
	}
	if err != nil {
		return Info{}, pathError("stat", name, err)
	}
	return infoOf(path.Base("/"+files.Clean(name)), &f.Attr), nil
}

// ReadDir describes the entries of a folder, sorted by name.
func (c *Client) ReadDir(ctx context.Context, name string) ([]Info, error) {
	var entries []record.Entry
	var err error
	if p := files.Clean(name); c.service {
		entries, err = c.synthetic(p).List(ctx)
	} else { // the folder of any entry is the one to list
		err = files.InFolders(ctx, c.session, func(dirs []record.Ref) (err error) {
			entries, err = files.List(ctx, c.session, dirs[0].Path)
			return err
		}, p+"/")
	}
	if err != nil {
		return nil, pathError("list", name, err)
	}
	infos := make([]Info, len(entries))
	for i, e := range entries {
		infos[i] = infoOf(e.Name, &e.Attr)
	}
	return infos, nil
}
