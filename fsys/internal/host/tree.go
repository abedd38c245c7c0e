//go:build linux

package host

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path"
	"strconv"
	"strings"
	"sync"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Tree is the exported directory.
type Tree struct {
	Root     FD
	Editions Editions // or nil; set before any other goroutine has the tree

	special bool      // device nodes and setuid files may be made
	umask   uint32    // the process's, which clients' modes must not suffer
	hidden  record.ID // the state folder, if it is inside the tree
	folding folding

	mu      sync.RWMutex
	volumes map[volume]numbering // guarded by mu
	taken   map[uint64]numbering // by prefix; guarded by mu
}

// A volume is a run of inode numbers: those of one device with the same top 16 bits, after folding.
type volume struct {
	dev uint64
	top uint16
}

// A numbering turns a volume's inode numbers into IDs.
type numbering struct {
	prefix  uint64 // replaces the top 16 bits
	noBirth bool   // birth times change under a file, as when overlayfs copies it up

	fineTimes bool // a change that follows a stat always gets a later change time
	sync      syncKind
}

// multigrain reports whether the kernel has multigrain timestamps, which came with Linux 6.13.
var multigrain = sync.OnceValue(func() bool {
	var u unix.Utsname
	var major, minor int
	if unix.Uname(&u) != nil {
		return false
	}
	_, _ = fmt.Sscanf(unix.ByteSliceToString(u.Release[:]), "%d.%d", &major, &minor)
	return major > 6 || major == 6 && minor >= 13
})

const (
	lowBits = 48
	lowMask = 1<<lowBits - 1
)

// OpenTree opens dir. The folder state does not show in it.
func OpenTree(dir, state string, special bool) (*Tree, error) {
	root, err := OpenPath(dir, unix.O_PATH|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	t := &Tree{Root: root, special: special, volumes: map[volume]numbering{}, taken: map[uint64]numbering{}}
	if err := t.init(state); err != nil {
		root.Close()
		return nil, err
	}
	return t, nil
}

func (t *Tree) init(state string) error {
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		return fmt.Errorf("the server needs /proc mounted: %w", err)
	}
	_, rest, _ := strings.Cut(string(status), "Umask:\t")
	line, _, _ := strings.Cut(rest, "\n")
	mask, err := strconv.ParseUint(line, 8, 32)
	if t.umask = uint32(mask); err != nil {
		t.umask = 0o777
	}
	if t.folding, err = foldingOf(t.Root); err != nil {
		return err
	}
	root, err := t.Stat(t.Root)
	if err != nil {
		return err
	}
	fd, err := OpenPath(state, unix.O_PATH|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer fd.Close()
	a, err := t.Stat(fd)
	if err == nil && a.ID == root.ID {
		return errors.New("the state folder cannot be the exported folder itself")
	}
	if err == nil && t.Beneath(fd, root.ID) {
		t.hidden = a.ID
	}
	return err
}

// numbering gives the first volume, the root's, the prefix zero. The others
// take theirs from the file system's identity, so that a restart keeps them.
func (t *Tree) numbering(v volume, dir FD, name string) numbering {
	t.mu.RLock()
	n, ok := t.volumes[v]
	t.mu.RUnlock()
	if ok {
		return n
	}
	if name != "" {
		if fd, err := open(dir, name, unix.O_PATH|unix.O_NOFOLLOW, 0); err == nil {
			defer fd.Close()
			dir = fd
		}
	}
	var fs unix.Statfs_t
	identity := v.dev
	if unix.Fstatfs(int(dir), &fs) == nil && fs.Fsid != (unix.Fsid{}) {
		identity = uint64(uint32(fs.Fsid.Val[0]))<<32 | uint64(uint32(fs.Fsid.Val[1]))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if n, ok := t.volumes[v]; ok {
		return n
	}
	n.noBirth = fs.Type == unix.OVERLAYFS_SUPER_MAGIC
	n.sync = syncKindOf(&fs, v.dev)
	switch uint32(fs.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC:
		n.fineTimes = multigrain()
	}
	if len(t.volumes) > 0 {
		n.prefix = xxhash.Sum64(binary.LittleEndian.AppendUint64(nil, identity+uint64(v.top))) >> (lowBits + 1)
		for used := true; used; {
			n.prefix++
			_, used = t.taken[n.prefix]
		}
	}
	t.volumes[v], t.taken[n.prefix] = n, n
	return n
}

// Stat returns the attributes of fd's file, without Target and HasXattrs.
func (t *Tree) Stat(fd FD) (record.Attr, error) { return t.statx(fd, "") }

// StatAt is Stat of an entry of dir.
func (t *Tree) StatAt(dir FD, name string) (record.Attr, error) {
	if err := CheckName(name); err != nil {
		return record.Attr{}, err
	}
	a, err := t.statx(dir, name)
	if err == nil && a.ID == t.hidden {
		return record.Attr{}, unix.ENOENT
	}
	return a, err
}

// Hides reports whether an entry of dir is the state folder.
func (t *Tree) Hides(dir FD, name string) bool {
	a, err := t.statx(dir, name)
	return err == nil && a.ID == t.hidden
}

// Restat is StatAt, or with an empty name Stat, past the kernel's cache of a shared file system.
func (t *Tree) Restat(dir FD, name string) (record.Attr, error) {
	if name != "" && CheckName(name) != nil {
		return record.Attr{}, unix.ENOENT
	}
	a, err := t.statxWith(dir, name, unix.AT_STATX_FORCE_SYNC)
	if err == nil && a.ID == t.hidden {
		return record.Attr{}, unix.ENOENT
	}
	return a, err
}

func (t *Tree) statx(dir FD, name string) (record.Attr, error) { return t.statxWith(dir, name, 0) }

func (t *Tree) statxWith(dir FD, name string, flags int) (record.Attr, error) {
	var st unix.Statx_t
	flags |= unix.AT_EMPTY_PATH | unix.AT_SYMLINK_NOFOLLOW | unix.AT_NO_AUTOMOUNT
	if err := unix.Statx(int(dir), name, flags, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &st); err != nil {
		return record.Attr{}, err
	}
	dev := unix.Mkdev(st.Dev_major, st.Dev_minor)
	ino, gen := t.folding.fold(dev, st.Ino)
	n := t.numbering(volume{dev, uint16(ino >> lowBits)}, dir, name)
	a := record.Attr{
		ID:   record.ID{Ino: n.prefix<<lowBits | ino&lowMask, Gen: gen},
		Mode: p9.FileMode(st.Mode), UID: p9.UID(st.Uid), GID: p9.GID(st.Gid), NLink: st.Nlink,
		Size: int64(st.Size), Blocks: int64(st.Blocks), RDev: unix.Mkdev(st.Rdev_major, st.Rdev_minor),
		MTime: record.Time{Sec: st.Mtime.Sec, Nsec: st.Mtime.Nsec},
		CTime: record.Time{Sec: st.Ctime.Sec, Nsec: st.Ctime.Nsec},
		ATime: record.Time{Sec: st.Atime.Sec, Nsec: st.Atime.Nsec},
	}
	if st.Mask&unix.STATX_BTIME != 0 && !n.noBirth {
		a.ID.Gen += uint32(st.Btime.Sec)*1e9 + st.Btime.Nsec
	}
	if a.CTime.Nsec == 0 {
		a.CTime.Nsec, _ = t.editionOf(a.ID, a.CTime.Sec)
	}
	return a, nil
}

// Child holds the entry name of dir.
func (t *Tree) Child(dir FD, name string) (FD, error) {
	if err := CheckName(name); err != nil {
		return None, err
	}
	fd, err := open(dir, name, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err == nil && t.hidden != (record.ID{}) {
		if a, err := t.Stat(fd); err != nil || a.ID == t.hidden {
			fd.Close()
			return None, unix.ENOENT
		}
	}
	return fd, err
}

// Resolve holds the file at a slash-separated path below dir; "" is dir itself.
func (t *Tree) Resolve(dir FD, path string) (FD, error) {
	if path == "" {
		return dir.Dup()
	}
	at := None
	for name := range strings.SplitSeq(path, "/") {
		next, err := t.Child(dir, name)
		at.Close()
		if err != nil {
			return None, err
		}
		at, dir = next, next
	}
	return at, nil
}

// Find is Resolve of a file that must be id, unless that is zero. If another
// file or none is there, the error is ESTALE.
func (t *Tree) Find(dir FD, path string, id record.ID) (FD, record.Attr, error) {
	anyFile := id == record.ID{}
	fd, err := t.Resolve(dir, path)
	if !anyFile && (errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR)) {
		err = unix.ESTALE
	}
	if err != nil {
		return None, record.Attr{}, err
	}
	a, err := t.Stat(fd)
	if err == nil && !anyFile && a.ID != id {
		err = unix.ESTALE
	}
	if err != nil {
		fd.Close()
		return None, a, err
	}
	return fd, a, nil
}

// Split is path.Split without the slash that would end dir.
func Split(p string) (dir, name string) {
	dir, name = path.Split(p)
	return strings.TrimSuffix(dir, "/"), name
}

// Parent holds the folder above dir, or dir itself if that is top. If dir has
// been moved out from under top, it has no parent.
func (t *Tree) Parent(dir FD, top record.ID) (FD, error) {
	if a, err := t.Stat(dir); err != nil {
		return None, err
	} else if a.ID == top {
		return dir.Hold()
	}
	parent, err := open(dir, "..", unix.O_PATH, 0)
	if err == nil && !t.Beneath(parent, top) {
		parent.Close()
		return None, unix.ENOENT
	}
	return parent, err
}

// Beneath reports whether dir is top or lies below it.
func (t *Tree) Beneath(dir FD, top record.ID) bool {
	at := None
	defer func() { at.Close() }()
	for last := (record.ID{}); ; {
		a, err := t.Stat(dir)
		if err != nil || a.ID == last || a.ID == top {
			return err == nil && a.ID == top
		}
		if dir, err = open(dir, "..", unix.O_PATH, 0); err != nil {
			return false
		}
		at.Close()
		at, last = dir, a.ID
	}
}

// PathOf returns where fd's file seems to be below dir. Check it with Find.
func PathOf(dir, fd FD) (string, error) {
	top, err := os.Readlink(dir.Proc())
	if err != nil {
		return "", err
	}
	full, err := os.Readlink(fd.Proc())
	if err != nil || full == top {
		return "", err
	}
	rest, ok := strings.CutPrefix(full, strings.TrimSuffix(top, "/")+"/")
	if !ok {
		return "", unix.ENOENT
	}
	return rest, nil
}

// Within returns p as a path from the folder prefix, if it is there or below.
func Within(prefix, p string) (string, bool) {
	switch prefix {
	case "":
		return p, true
	case p:
		return "", true
	}
	return strings.CutPrefix(p, prefix+"/")
}
