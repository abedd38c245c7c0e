//go:build linux

package cache

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/cli9p/internal/fusefs"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

// ErrBusy means that another process is using the cache folder.
var ErrBusy = store.ErrBusy

// Options say where to cache, and how to reach the server.
type Options struct {
	cli9p.Options
	Dir  string
	Size int64 // the most bytes to keep, unsent ones apart; zero means 10 GiB

	// WriteBehind lets a change return once it is in the cache's log, wherever no
	// other client can look without first waiting for it. Size then also bounds
	// the unsent bytes. See Cache.Sync.
	WriteBehind bool

	// Offline is WriteBehind that goes on while the server is away, with what is
	// cached. Open then returns within a second if the folder has been used with
	// that server before. See Cache.Pin.
	Offline bool

	// AdoptUnsent sends the changes that the folder has for another export to this
	// one, as is right if that was restored or moved. They replace nothing: what
	// does not fit is kept as a conflict.
	AdoptUnsent bool
}

// A Cache is a cache of one export.
type Cache struct {
	addr string
	opts Options
	tree *tree.Tree

	writers writers
}

// Open opens the cache folder, connects, and starts to send what an earlier
// process left unsent. ctx bounds only the connecting.
func Open(ctx context.Context, addr string, o Options) (*Cache, error) {
	if o.Dir == "" {
		return nil, errors.New("no cache folder was given")
	}
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	t, err := tree.Open(ctx, tree.Config{
		Addr: addr, Options: session.Options(o.Options), Dir: o.Dir, Size: cmp.Or(o.Size, 10<<30),
		WriteBehind: o.WriteBehind, Offline: o.Offline, AdoptUnsent: o.AdoptUnsent,
	})
	if err != nil {
		return nil, err
	}
	return &Cache{addr: addr, opts: o, tree: t}, nil
}

// Close commits what is unsent, for as long as the server is there. What is
// left is safe in the cache folder, and is logged.
func (c *Cache) Close() error {
	if n := c.tree.Close(); n > 0 {
		c.opts.Logger.Warn("some changes are unsent; they go when this cache is next used", "changes", n, "cache", c.opts.Dir)
	}
	return nil
}

// MountOptions say how to mount.
type MountOptions struct {
	AllowOther bool // other users may use the mount, as the files' modes permit
	ReadOnly   bool
	Extra      []string // more mount options for the kernel, such as noexec

	// Notify makes inotify report what others change in the folders that are watched.
	// The mount then runs /proc/self/exe as a child, which never reaches main: an init
	// function of this module takes it over, after those of some other packages.
	// So the program must be a Go executable, and not a library that another loads.
	Notify bool

	// UIDs and GIDs give this machine's number for each of the server's that differs.
	// If nil, the server's user and the mounting user appear as each other.
	UIDs, GIDs map[uint32]uint32
	UID, GID   *uint32      // if set, shown as every file's owner and group
	Umask      *os.FileMode // if set, every file is shown with the permissions that it leaves

	RelativeLinks bool   // show absolute symbolic links that stay within the mount as relative ones
	FollowLinks   bool   // show symbolic links that stay within the mount as what they lead to
	ServerPath    string // the server's path of the mount's root, by which absolute links are known to stay within it
}

// A Mount is a FUSE mount of a cache.
type Mount struct{ fs *fusefs.Mount }

// Mount mounts the cache on dir, and returns when that is ready. A cache can be mounted once.
func (c *Cache) Mount(dir string, o MountOptions) (*Mount, error) {
	fs, err := fusefs.New(c.tree, dir, fusefs.Options{
		Source: c.addr, AllowOther: o.AllowOther, ReadOnly: o.ReadOnly, Extra: o.Extra, Notify: o.Notify, Log: c.opts.Logger,
		Owners: fusefs.Owners{UIDs: o.UIDs, GIDs: o.GIDs, UID: o.UID, GID: o.GID, Umask: (*uint32)(o.Umask)},
		Links:  fusefs.Links{Relative: o.RelativeLinks, Follow: o.FollowLinks, ServerPath: o.ServerPath},
		Status: c.statusJSON, Sync: c.syncJSON, Discard: c.Discard,
	})
	if err != nil {
		return nil, err
	}
	return &Mount{fs}, nil
}

// Done is closed when the mount has gone, whoever unmounted it.
func (m *Mount) Done() <-chan struct{} { return m.fs.Done() }

// Unmount takes the mount away, even if it is in use or the server is away.
func (m *Mount) Unmount() { m.fs.Unmount() }
