//go:build linux

package restore

import (
	"errors"
	"path"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// A folder is one in the target.
type folder struct {
	parent  *folder // nil for the target itself
	name    string
	nesting int
	fresh   bool // this restore made it, so nothing is in the way there
	// onTheWay marks one that only leads to what is restored. What has its name
	// is never changed, as /home must not be when it is a link.
	onTheWay bool
}

func (d *folder) path() string {
	if d.parent == nil {
		return ""
	}
	return path.Join(d.parent.path(), d.name)
}

func openAt(dir int, name string, flags int) (int, error) {
	for {
		fd, err := unix.Openat(dir, name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
		if !errors.Is(err, unix.EINTR) {
			return fd, err
		}
	}
}

func openFolder(dir int, name string) (int, error) {
	return openAt(dir, name, unix.O_RDONLY|unix.O_DIRECTORY)
}

// makeFolder makes a folder or takes the one that is there, and opens it. A new
// one is closed to others until it is finished.
func (t *restorer) makeFolder(d *folder, parent int) (int, error) {
	err := unix.Mkdirat(parent, d.name, 0o700)
	if errors.Is(err, unix.EEXIST) {
		var stat unix.Stat_t
		if err := unix.Fstatat(parent, d.name, &stat, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return -1, err
		}
		if tree.TypeOf(stat.Mode) == tree.Folder {
			fd, err := openFolder(parent, d.name)
			if err == nil && t.options.Overwrite && !d.onTheWay && !t.asRoot && stat.Mode&0o700 != 0o700 {
				_ = unix.Fchmod(fd, stat.Mode&0o7777|0o700) // else each file in it reports the failure
			}
			return fd, err
		}
		if d.onTheWay {
			return -1, errors.New("it is not a folder, and a restore follows no link; restore into another folder")
		}
		if !t.options.Overwrite {
			return -1, errKept
		}
		if err := unix.Unlinkat(parent, d.name, 0); err != nil {
			return -1, err
		}
		err = unix.Mkdirat(parent, d.name, 0o700)
	}
	if err != nil {
		return -1, err
	}
	d.fresh = true
	return openFolder(parent, d.name)
}

// A cursor keeps the folders from the target to the last that was asked for
// open, since the next is mostly near. It is for one goroutine.
type cursor struct {
	top     int
	folders []*folder // by nesting, from 1
	fds     []int
}

// open returns a descriptor that is valid until the next call.
func (c *cursor) open(d *folder) (int, error) {
	if d.parent == nil {
		return c.top, nil
	}
	at := d.nesting - 1
	if at < len(c.folders) && c.folders[at] == d {
		return c.fds[at], nil
	}
	parent, err := c.open(d.parent)
	if err != nil {
		return -1, err
	}
	c.closeFrom(at)
	fd, err := openFolder(parent, d.name)
	if err != nil {
		return -1, err
	}
	c.folders = append(c.folders, d)
	c.fds = append(c.fds, fd)
	return fd, nil
}

func (c *cursor) closeFrom(at int) {
	for _, fd := range c.fds[at:] {
		unix.Close(fd)
	}
	c.folders = c.folders[:at]
	c.fds = c.fds[:at]
}

func (c *cursor) close() { c.closeFrom(0) }

// finishFolders comes last, since writing in a folder changes its time and may
// need rights that its mode takes away. It runs after an interruption too.
func (t *restorer) finishFolders() {
	c := cursor{top: t.top}
	defer c.close()
	for _, f := range t.folders {
		fd, err := c.open(f.dir)
		if err == nil {
			err = t.setAttributes(openFile(fd), &f.entry)
		}
		if err != nil {
			t.problem(f.dir, "", err)
		}
	}
}
