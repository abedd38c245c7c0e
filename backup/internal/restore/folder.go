//go:build linux

package restore

import (
	"errors"
	"os"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// unfinishedMode is that of a new folder until it gets its own. It keeps others
// out, and its sticky bit, which is of no use on a private folder, tells the
// next restore that this one was interrupted.
const unfinishedMode = unix.S_ISVTX | 0o700

// A folder is one in the target.
type folder struct {
	parent  *folder // nil for the target itself
	name    string
	nesting int
	fresh   bool // this restore made it, so nothing is in the way there
	// unfinished marks one that this restore or an interrupted one made.
	unfinished bool
	// readOnly marks one that was so when it was saved, until unlock has seen to it.
	readOnly bool
	// onTheWay marks one that only leads to what is restored. What has its name
	// is never replaced, as /home must not be when it is a link.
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

func isUnfinished(stat *unix.Stat_t) bool {
	return stat.Mode&(unix.S_ISVTX|0o777) == unfinishedMode && int(stat.Uid) == os.Geteuid()
}

func isReadOnly(e *tree.Entry) bool { return !e.Implied && e.Permissions()&unix.S_IWUSR == 0 }

// openTarget makes the target if need be, and opens it as t.top.
func (t *restorer) openTarget(root *tree.Entry) (*folder, error) {
	target := t.options.Target
	_, err := os.Stat(target)
	top := &folder{fresh: errors.Is(err, os.ErrNotExist), readOnly: isReadOnly(root)}
	if top.fresh && !root.Implied {
		// MkdirAll below reports what fails here.
		parent, _ := filepath.Split(strings.TrimRight(target, "/"))
		_ = os.MkdirAll(parent, 0o777)
		_ = unix.Mkdir(target, unfinishedMode)
	}
	if err := os.MkdirAll(target, 0o777); err != nil {
		return nil, err
	}
	t.top, err = unix.Open(target, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: target, Err: err}
	}
	var stat unix.Stat_t
	top.unfinished = top.fresh || unix.Fstat(t.top, &stat) == nil && isUnfinished(&stat)
	return top, nil
}

// makeFolder makes a folder or takes the one that is there, and opens it.
func (t *restorer) makeFolder(d *folder, parent int) (int, error) {
	err := unix.Mkdirat(parent, d.name, unfinishedMode)
	if errors.Is(err, unix.EACCES) {
		t.unlock(d.parent, parent)
		err = unix.Mkdirat(parent, d.name, unfinishedMode)
	}
	if errors.Is(err, unix.EEXIST) {
		var stat unix.Stat_t
		if err := unix.Fstatat(parent, d.name, &stat, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return -1, err
		}
		if tree.TypeOf(stat.Mode) == tree.Folder {
			d.unfinished = isUnfinished(&stat)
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
		t.unlock(d.parent, parent)
		if err := unix.Unlinkat(parent, d.name, 0); err != nil {
			return -1, err
		}
		err = unix.Mkdirat(parent, d.name, unfinishedMode)
	}
	if err != nil {
		return -1, err
	}
	d.fresh = true
	d.unfinished = true
	return openFolder(parent, d.name)
}

// An unlockedFolder is a read-only one that is writable for the length of the restore.
type unlockedFolder struct {
	dir  *folder
	mode uint32 // that it had
}

// unlock lets the restore write in a folder, open as fd, that is read-only both
// in the snapshot and in the target. If it cannot, the write reports that.
func (t *restorer) unlock(d *folder, fd int) {
	if !d.readOnly || t.asRoot {
		return
	}
	d.readOnly = false
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil || stat.Mode&unix.S_IWUSR != 0 {
		return
	}
	mode := stat.Mode & 0o7777
	if unix.Fchmod(fd, mode|unix.S_IWUSR) == nil {
		t.unlocked = append(t.unlocked, unlockedFolder{d, mode})
	}
}

// relockFolders undoes unlock. It runs after an interruption too.
func (t *restorer) relockFolders() {
	c := cursor{top: t.top}
	defer c.close()
	for _, f := range t.unlocked {
		fd, err := c.open(f.dir)
		if err == nil {
			err = unix.Fchmod(fd, f.mode)
		}
		if err != nil {
			t.problem(f.dir, "", err)
		}
	}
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
// need rights that its mode takes away. After an interruption, it leaves the
// unfinished ones to the next restore.
func (t *restorer) finishFolders() {
	c := cursor{top: t.top}
	defer c.close()
	interrupted := t.ctx.Err() != nil
	for _, f := range t.folders {
		if interrupted && f.dir.unfinished {
			continue
		}
		fd, err := c.open(f.dir)
		if err == nil {
			err = t.setAttributes(openFile(fd), &f.entry)
		}
		if err != nil {
			t.problem(f.dir, "", err)
		}
	}
}
