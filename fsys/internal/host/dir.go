//go:build linux

package host

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strconv"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Dirent is an entry of a folder as the kernel lists it.
type Dirent struct {
	Name string
	Ino  uint64 // as the file system numbers it
	Type uint8  // a DT_ value, which may be DT_UNKNOWN
	Next uint64 // the cookie of the entry after it
}

// Dots reports whether e is "." or "..".
func (e Dirent) Dots() bool { return e.Name == "." || e.Name == ".." }

// ReadDir returns about size bytes of entries of an open folder, from a
// cookie on. None means the end. Calls on one FD must not overlap.
func (fd FD) ReadDir(cookie uint64, size int) ([]Dirent, error) {
	if _, err := unix.Seek(int(fd), int64(cookie), unix.SEEK_SET); err != nil {
		return nil, err
	}
	buf := make([]byte, size)
	n, err := unix.Getdents(int(fd), buf)
	if errors.Is(err, unix.ENOENT) { // the folder has been removed
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var entries []Dirent
	for b := buf[:n]; len(b) > 0; {
		length := binary.NativeEndian.Uint16(b[16:])
		name, _, _ := bytes.Cut(b[19:length], []byte{0})
		entries = append(entries, Dirent{string(name), binary.NativeEndian.Uint64(b), b[18], binary.NativeEndian.Uint64(b[8:])})
		b = b[length:]
	}
	return entries, nil
}

// Names returns up to limit entries of an open folder, without "." and "..",
// and the cookie of the rest, which is zero if there is none.
func (fd FD) Names(cookie uint64, limit int) ([]Dirent, uint64, error) {
	var names []Dirent
	for {
		entries, err := fd.ReadDir(cookie, 16<<10)
		if len(entries) == 0 {
			return names, 0, err
		}
		for _, e := range entries {
			if !e.Dots() {
				if len(names) == limit {
					return names, cookie, nil
				}
				names = append(names, e)
			}
			cookie = e.Next
		}
	}
}

// InoNear returns the QID path of an entry that is on the volume of its folder.
func (t *Tree) InoNear(dir record.ID, e Dirent) (ino uint64, ok bool) {
	if t.folding.active && dir.Ino>>lowBits == 0 { // the root's volume
		ino, _ = t.folding.fold(t.folding.dev, e.Ino)
		return ino & lowMask, true
	}
	return dir.Ino&^lowMask | e.Ino, e.Ino>>lowBits == 0
}

// A Spec describes a file to be made.
type Spec struct {
	Mode   p9.FileMode
	Target string     // of a symbolic link
	RDev   uint64     // of a device
	Owner  record.Set // applied if the server may
	Flags  int        // how to open a regular file
	Final  bool       // Mode holds even where the folder's default ACL allows less

	masked bool // that ACL takes bits of Mode, which finish puts back
}

func (s *Spec) heedDefaultACL(dir FD) {
	allowed := dir.withinDefaultACL(s.Mode)
	if s.Final {
		s.masked = allowed != s.Mode
	} else {
		s.Mode = allowed
	}
}

// Make creates an entry of dir, which must not exist, and holds it. A regular
// file is returned open.
func (t *Tree) Make(dir FD, name string, s Spec) (fd FD, err error) {
	if err := errors.Join(CheckName(name), t.CheckMode(s.Mode)); err != nil {
		return None, err
	}
	s.heedDefaultACL(dir)
	perm := uint32(s.Mode.Permissions())
	switch s.Mode.FileType() {
	case p9.ModeRegular:
		fd, err = open(dir, name, s.Flags|unix.O_CREAT|unix.O_EXCL, perm)
	case p9.ModeDirectory:
		err = unix.Mkdirat(int(dir), name, perm)
	case p9.ModeSymlink:
		err = unix.Symlinkat(s.Target, int(dir), name)
	case p9.ModeBlockDevice, p9.ModeCharacterDevice:
		if !t.special {
			return None, errSpecial
		}
		fallthrough
	default:
		err = unix.Mknodat(int(dir), name, uint32(s.Mode), int(s.RDev))
	}
	if err == nil && !s.Mode.IsRegular() {
		fd, err = t.Child(dir, name)
	}
	if err != nil {
		return None, err
	}
	t.finish(fd, s)
	return fd, nil
}

// MakeUnnamed opens a new regular file in dir that has no name until Link. Before
// it changes the file, it calls opened with the name that inotify will report it by.
func (t *Tree) MakeUnnamed(dir FD, s Spec, opened func(alias string)) (FD, error) {
	if err := t.CheckMode(s.Mode); err != nil {
		return None, err
	}
	s.heedDefaultACL(dir)
	fd, err := open(dir, ".", unix.O_TMPFILE|unix.O_RDWR, uint32(s.Mode.Permissions()))
	if err != nil {
		return None, err
	}
	var st unix.Stat_t
	_ = unix.Fstat(int(fd), &st) // it cannot fail on a file that is open
	opened("#" + strconv.FormatUint(st.Ino, 10))
	t.finish(fd, s)
	return fd, nil
}

// finish gives a new file its owner, and the bits that the umask took. The
// file exists whether or not that works, so errors are not the caller's.
func (t *Tree) finish(fd FD, s Spec) {
	chown := s.Owner.HasUID || s.Owner.HasGID
	if !chown && !s.masked && uint32(s.Mode)&t.umask == 0 {
		return
	}
	a, err := t.Stat(fd)
	if err != nil || a.Mode.FileType() != s.Mode.FileType() || a.NLink > 1 && !a.Mode.IsDir() {
		return // something else has taken the name
	}
	if chown {
		_ = fd.chown(s.Owner)
	}
	if want := (a.Mode | s.Mode).Permissions(); !s.Mode.IsSymlink() && (want != a.Mode.Permissions() || want&setID != 0) {
		_ = fd.Chmod(want)
	}
}

// Link gives fd's file a name in dir.
func (fd FD) Link(dir FD, name string) error {
	if err := CheckName(name); err != nil {
		return err
	}
	return unix.Linkat(unix.AT_FDCWD, fd.Proc(), int(dir), name, unix.AT_SYMLINK_FOLLOW)
}

// Remove removes an entry of the folder fd.
func (fd FD) Remove(name string, isDir bool) error {
	flags := 0
	if isDir {
		flags = unix.AT_REMOVEDIR
	}
	return unix.Unlinkat(int(fd), name, flags)
}

// Rename moves an entry of the folder fd. The flags are renameat2's.
func (fd FD) Rename(name string, newDir FD, newName string, flags uint) error {
	if err := errors.Join(CheckName(name), CheckName(newName)); err != nil {
		return err
	}
	return unix.Renameat2(int(fd), name, int(newDir), newName, flags)
}
