package cli9p

import (
	"context"
	"errors"
	"io/fs"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errService error = &record.Error{Errno: linux.EPERM, Text: "the files of " + record.Aname + " can only be listed, read and written"}

// Create makes an empty file, and fails if the name is taken. No umask applies to perm.
func (c *Client) Create(ctx context.Context, name string, perm fs.FileMode) error {
	return pathError("create", name, c.make(ctx, files.Clean(name), perm&^fs.ModeType))
}

// Mkdir makes a folder, and fails if the name is taken. No umask applies to perm.
func (c *Client) Mkdir(ctx context.Context, name string, perm fs.FileMode) error {
	return pathError("mkdir", name, c.make(ctx, files.Clean(name), perm&^fs.ModeType|fs.ModeDir))
}

// MkdirAll makes a folder and those above it, as far as they are absent.
func (c *Client) MkdirAll(ctx context.Context, name string, perm fs.FileMode) error {
	err := c.Mkdir(ctx, name, perm)
	if parent, _ := files.Split(files.Clean(name)); errors.Is(err, fs.ErrNotExist) && parent != "" {
		if err = c.MkdirAll(ctx, parent, perm|0o300); err == nil {
			err = c.Mkdir(ctx, name, perm)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		if info, failed := c.Stat(ctx, name); failed == nil && info.Mode.IsDir() {
			return nil
		}
	}
	return err
}

func (c *Client) make(ctx context.Context, path string, mode fs.FileMode) error {
	_, name := files.Split(path)
	if c.service {
		return errService
	} else if name == "" {
		return linux.EEXIST
	}
	return files.InFolders(ctx, c.session, func(dirs []record.Ref) error {
		return c.session.Call(ctx, lbfsproto.Urgent, &record.Make{Dir: dirs[0], Name: name, Mode: files.WireMode(mode)})
	}, path)
}

// Rename moves a file or folder to newName, and replaces what is there as rename(2) does.
func (c *Client) Rename(ctx context.Context, name, newName string) error {
	from, to := files.Clean(name), files.Clean(newName)
	r := new(record.Rename)
	_, r.Name = files.Split(from)
	_, r.NewName = files.Split(to)
	var err error
	switch {
	case c.service:
		err = errService
	case from == "" || to == "":
		err = linux.EBUSY
	default:
		err = files.InFolders(ctx, c.session, func(dirs []record.Ref) error {
			r.Dir, r.NewDir = dirs[0], dirs[1]
			return c.session.Call(ctx, lbfsproto.Urgent, r)
		}, from, to)
	}
	return pathError("rename /"+from+" to", to, err)
}

// Remove removes a file, a symbolic link or an empty folder.
func (c *Client) Remove(ctx context.Context, name string) error { return c.remove(ctx, name, false) }

// RemoveAll removes a file or a whole tree, and stops at the first failure.
// Unlike os.RemoveAll, it fails if there is no such name.
func (c *Client) RemoveAll(ctx context.Context, name string) error { return c.remove(ctx, name, true) }

func (c *Client) remove(ctx context.Context, name string, all bool) error {
	if c.service {
		return pathError("remove", name, errService)
	}
	return portableError(files.Remove(ctx, c.session, files.Clean(name), all))
}
