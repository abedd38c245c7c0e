//go:build linux

// Package fusefs puts FUSE in front of the cache.
package fusefs

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/internal/notify"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

// Options say how to mount.
type Options struct {
	Source     string // as shown by mount and df
	AllowOther bool
	ReadOnly   bool
	Notify     bool     // report others' changes to inotify
	Extra      []string // mount options for the kernel, such as noexec
	Owners     Owners
	Links      Links
	Log        *slog.Logger

	// These serve the attributes of the root through which lbfs status, lbfs sync
	// and lbfs conflicts reach a mount.
	Status  func() []byte
	Sync    func(context.Context) []byte
	Discard func(id string) error
}

// A Mount is a mounted tree.
type Mount struct {
	fuse.RawFileSystem // ENOSYS for the rest

	tree   *tree.Tree
	opts   Options
	dir    string
	server *fuse.Server
	ids    idMap
	done   chan struct{}

	follower *notify.Follower // nil without Options.Notify

	mu sync.Mutex // guards the rest
	inodeTable
	handles map[uint64]*handle
	open    map[uint64][]*inode // that have handles, by inode number; a file has one for each version
	last    uint64              // the last number given to a handle
	granted grants
}

// New mounts t on dir, and returns when the mount is ready.
func New(t *tree.Tree, dir string, o Options) (_ *Mount, err error) {
	dir, err = mountPoint(dir)
	if err != nil {
		return nil, err
	}
	m := &Mount{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), tree: t, opts: o, dir: dir, ids: newIDMap(t.Server(), o.Owners), done: make(chan struct{}),
		inodeTable: newInodeTable(t.Root), handles: map[uint64]*handle{}, open: map[uint64][]*inode{},
	}
	options := o.Extra
	if o.AllowOther {
		options = append(options, "default_permissions")
	}
	if o.ReadOnly && !o.Notify {
		options = append(options, "ro")
	}
	fs := m.withLinks()
	reports := &reporter{m: m}
	if o.Notify {
		fs = m.withNotifying(fs, reports)
		defer func() {
			if err != nil {
				m.follower.Close()
			}
		}()
	}
	m.server, err = fuse.NewServer(fs, dir, &fuse.MountOptions{
		Name: "lbfs", FsName: o.Source, AllowOther: o.AllowOther, Options: options, DirectMount: os.Geteuid() == 0,
		MaxWrite: 1 << 20, MaxBackground: 64, EnableLocks: true, DisableSplice: true,
		ExtraCapabilities: fuse.CAP_DONT_MASK, // a default ACL takes the place of the umask
		Logger:            slog.NewLogLogger(o.Log.Handler(), slog.LevelDebug),
	})
	if err != nil {
		return nil, fmt.Errorf("mounting on %s: %w%s", dir, err, remedy(o))
	}
	keepDeviceFromChildren()
	t.Watch(m)
	go func() {
		defer close(m.done)
		m.server.Serve()
	}()
	if err := m.server.WaitMount(); err != nil && !errors.Is(err, unix.EACCES) {
		m.Unmount()
		return nil, fmt.Errorf("mounting on %s: %w", dir, err)
	}
	if o.Notify {
		if err := m.startNotifying(reports); err != nil {
			m.Unmount()
			return nil, err
		}
	}
	return m, nil
}

// keepDeviceFromChildren does for root what go-fuse does only for other users. A
// child that had /dev/fuse open would keep the mount's callers waiting once this process has died.
func keepDeviceFromChildren() {
	fds, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range fds {
		target, _ := os.Readlink("/proc/self/fd/" + entry.Name())
		if fd, err := strconv.Atoi(entry.Name()); err == nil && target == "/dev/fuse" {
			unix.CloseOnExec(fd)
		}
	}
}

func mountPoint(dir string) (string, error) {
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, unix.ENOTCONN):
		return "", fmt.Errorf("%s has a dead mount on it; clear it with: fusermount3 -uz %[1]s", dir)
	case err != nil:
		return "", fmt.Errorf("mount point: %w", err)
	case !info.IsDir():
		return "", fmt.Errorf("mount point %s: %w", dir, unix.ENOTDIR)
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(dir)
}

func remedy(o Options) string {
	_, noHelper := exec.LookPath("fusermount3")
	switch {
	case unix.Access("/dev/fuse", unix.R_OK|unix.W_OK) != nil:
		return "; /dev/fuse is missing or closed to this user"
	case noHelper != nil && os.Geteuid() != 0:
		return "; install the fuse3 package"
	case o.AllowOther && os.Geteuid() != 0:
		return "; --allow-other needs user_allow_other in /etc/fuse.conf"
	}
	return ""
}

// Done is closed when the mount has gone, whoever unmounted it.
func (m *Mount) Done() <-chan struct{} { return m.done }

// Unmount takes the mount away, even if it is in use. What still has a file
// open is served until the process ends.
func (m *Mount) Unmount() {
	select {
	case <-m.done:
		return
	default:
	}
	if unix.Unmount(m.dir, unix.MNT_DETACH) != nil {
		if out, err := exec.Command("fusermount3", "-uz", m.dir).CombinedOutput(); err != nil {
			m.opts.Log.Error("cannot unmount", "dir", m.dir, "err", err, "output", string(out))
		}
	}
	select {
	case <-m.done:
	case <-time.After(500 * time.Millisecond):
		m.opts.Log.Warn("the mount was in use; programs that have its files open will get errors", "dir", m.dir)
	}
}

func (m *Mount) String() string { return "lbfs" }

// status is the one place where an error becomes an errno for the kernel. Some
// that a server may send would mean something else there.
func status(err error) fuse.Status {
	const firstReserved = 512 // for the kernel's own use; a reply with one is never delivered
	switch errno := unix.Errno(lbfsproto.Errno(err)); {
	case errors.Is(err, context.Canceled):
		return fuse.EINTR
	case errno == unix.ENOSYS: // the kernel would never ask again, and for flush and fsync, always report success
		return fuse.ENOTSUP
	case errno == unix.EINTR || errno >= firstReserved:
		return fuse.EIO
	default:
		return fuse.Status(errno)
	}
}
