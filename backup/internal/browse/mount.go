//go:build linux

// Package browse shows snapshots as a read-only FUSE file system.
package browse

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// A mount is what all nodes share. Reads run under its ctx and not their own,
// since several may wait for one fetch.
type mount struct {
	ctx    context.Context
	repo   *repo.Repo
	reader *repo.Reader
}

// Run mounts on dir, calls ready, and serves until ctx ends or dir is unmounted.
func Run(ctx context.Context, r *repo.Repo, dir string, ready func()) error {
	if err := checkMountPoint(dir); err != nil {
		return err
	}
	if err := r.Sync(ctx); err != nil {
		return err
	}
	reader, err := r.NewFollower(ctx, nil)
	if err != nil {
		return err
	}
	second := time.Second
	server, err := fs.Mount(dir, &top{mount: &mount{ctx: ctx, repo: r, reader: reader}, loaded: time.Now()}, &fs.Options{
		EntryTimeout: &second, AttrTimeout: &second, NullPermissions: true,
		MountOptions: fuse.MountOptions{
			Name: disk.MountName, FsName: disk.MountName, Options: []string{"ro", "nosuid", "nodev"}, MaxWrite: 1 << 20,
			DirectMount: os.Geteuid() == 0, DirectMountFlags: unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV,
		},
	})
	if err != nil {
		return fmt.Errorf("mounting on %s: %w", dir, err)
	}
	ready()
	unmounted := make(chan struct{})
	go func() {
		server.Wait()
		close(unmounted)
	}()
	select {
	case <-unmounted:
		return nil
	case <-ctx.Done():
	}
	if server.Unmount() == nil || unix.Unmount(dir, unix.MNT_DETACH) == nil {
		return nil
	}
	// It is in use, and only the helper may detach it.
	if out, err := exec.Command("fusermount3", "-uz", "--", dir).CombinedOutput(); err != nil {
		return fmt.Errorf("unmounting %s: %w: %s", dir, err, out)
	}
	return nil
}

func checkMountPoint(dir string) error {
	var stat unix.Stat_t
	// The kernel may answer a stat from its cache, but never a statfs.
	err := cmp.Or(unix.Statfs(dir, new(unix.Statfs_t)), unix.Stat(dir, &stat))
	switch {
	case errors.Is(err, unix.ENOTCONN):
		return fmt.Errorf("%s is still mounted by a program that was killed; free it with `fusermount3 -u`", dir)
	case err != nil || tree.TypeOf(stat.Mode) != tree.Folder:
		return fmt.Errorf("%s is not a folder to mount on; make one with mkdir", dir)
	case disk.SnapshotMounts()[stat.Dev]:
		return fmt.Errorf("%s already shows snapshots", dir)
	}
	return nil
}

// fail reports why a program gets EIO.
func (m *mount) fail(name string, err error) syscall.Errno {
	if m.ctx.Err() == nil {
		m.repo.Warn(fmt.Errorf("%s: %w", name, err))
	}
	return syscall.EIO
}

// staleAfter is when a look at the top folder asks the holders for new snapshots.
const staleAfter = 10 * time.Second

// top is the folder of snapshots.
type top struct {
	fs.Inode
	*mount

	mu      sync.Mutex
	loaded  time.Time    // guarded by mu
	listing tree.Listing // guarded by mu; nil until it is first needed
}

var _ interface {
	fs.NodeGetattrer
	fs.NodeLookuper
	fs.NodeReaddirer
} = (*top)(nil)

// entries returns a folder for each snapshot, and a link to the latest.
func (t *top) entries() (tree.Listing, syscall.Errno) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.loaded) > staleAfter {
		if t.repo.Sync(t.ctx) == nil && t.repo.Ledger.State().Digest != t.reader.Index().State.Digest {
			t.reader.Refresh(t.ctx)
			t.listing = nil
		}
		t.loaded = time.Now()
	}
	if t.listing != nil {
		return t.listing, 0
	}
	all, err := tree.Snapshots(t.repo.Keys, t.reader.Index().State)
	if err != nil {
		return nil, t.fail("listing the snapshots", err)
	}
	listing := tree.Listing{}
	uid, gid := uint32(os.Getuid()), uint32(os.Getgid())
	for _, s := range all {
		e := s.Root
		e.Name = s.Time.Time().Format("2006-01-02_15.04.05_") + s.ShortID()
		if e.Implied {
			e.Modified = s.Time
			e.UID, e.GID = uid, gid
		}
		listing = append(listing, e)
	}
	if n := len(all); n > 0 {
		listing = append(listing, tree.Entry{Name: "latest", Mode: uint32(tree.Symlink) | 0o777, UID: uid, GID: gid, Target: listing[n-1].Name, Modified: all[n-1].Time})
	}
	slices.SortFunc(listing, func(a, b tree.Entry) int { return strings.Compare(a.Name, b.Name) })
	t.listing = listing
	return listing, 0
}

func (t *top) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	setAttr(&out.Attr, &tree.Entry{Mode: uint32(tree.Folder) | 0o555, UID: uint32(os.Getuid()), GID: uint32(os.Getgid())})
	return 0
}

func (t *top) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	listing, errno := t.entries()
	if errno != 0 {
		return nil, errno
	}
	return t.child(ctx, &t.Inode, listing.Find(name), out)
}

func (t *top) Readdir(context.Context) (fs.DirStream, syscall.Errno) {
	listing, errno := t.entries()
	return dirStream(listing), errno
}
