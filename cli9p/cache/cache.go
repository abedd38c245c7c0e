//go:build linux

package cache

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"strconv"
	"strings"

	"github.com/hugelgupf/p9/linux"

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
	t, err := tree.Open(ctx, tree.Config{Addr: addr, Options: session.Options(o.Options), Dir: o.Dir, Size: cmp.Or(o.Size, 10<<30)})
	if err != nil {
		return nil, err
	}
	return &Cache{addr: addr, opts: o, tree: t}, nil
}

// Close commits what is unsent, for as long as the server is there. What is
// left is safe in the cache folder, and is logged.
func (c *Cache) Close() error {
	if n := c.tree.Close(); n > 0 {
		c.opts.Logger.Warn("some saves are unsent; they go when this cache is next used", "files", n, "cache", c.opts.Dir)
	}
	return nil
}

// MountOptions say how to mount.
type MountOptions struct {
	AllowOther bool // other users may use the mount, as the files' modes permit
	ReadOnly   bool
	Extra      []string // more mount options for the kernel, such as noexec
}

// A Mount is a FUSE mount of a cache.
type Mount struct{ fs *fusefs.Mount }

// Mount mounts the cache on dir, and returns when that is ready. A cache can be mounted once.
func (c *Cache) Mount(dir string, o MountOptions) (*Mount, error) {
	fs, err := fusefs.New(c.tree, dir, fusefs.Options{
		Source: c.addr, AllowOther: o.AllowOther, ReadOnly: o.ReadOnly, Extra: o.Extra, Log: c.opts.Logger,
		Status: c.statusJSON, Discard: c.Discard,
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

// Status is how a cache stands. The byte counts are since it was opened.
type Status struct {
	Addr      string `json:"addr"`
	Aname     string `json:"aname"`
	Connected bool   `json:"connected"`
	Problem   string `json:"problem,omitempty"` // why it is not connected
	Plain     bool   `json:"plain"`             // the server lacks the extension

	Unsent      []Unsent `json:"unsent"` // the oldest, if there are very many
	UnsentCount int      `json:"unsent_count"`
	Conflicts   int64    `json:"conflicts"` // that this process has run into

	Dir         string `json:"cache_dir"`
	CacheBytes  int64  `json:"cache_bytes"`
	UnsentBytes int64  `json:"unsent_bytes"`
	CacheLimit  int64  `json:"cache_limit"`

	Up   Traffic `json:"up"`
	Down Traffic `json:"down"`
}

// Traffic counts the bytes in one direction.
type Traffic struct {
	File int64 `json:"file_bytes"` // of files that were saved, or brought into the cache
	Raw  int64 `json:"raw_bytes"`  // of the messages that this and all else took
	Wire int64 `json:"wire_bytes"` // of those, compressed
}

const unsentPrefix = "unsent-"

// Unsent is a save that the server does not have yet.
type Unsent struct {
	ID    string `json:"id"`   // starts with "unsent-", which no conflict's does
	Path  string `json:"path"` // starts with a slash
	Size  int64  `json:"size"`
	File  string `json:"file"`  // in the cache; it has the bytes that were written, at their offsets
	Error string `json:"error"` // empty while the first attempt is under way
}

// Status returns how the cache stands, without asking the server.
func (c *Cache) Status() Status {
	t := c.tree.Status()
	s := Status{
		Addr: c.addr, Aname: c.opts.Aname, Connected: t.Connected, Plain: !t.Extended,
		Unsent: []Unsent{}, UnsentCount: len(t.Unsent), Conflicts: t.Conflicts,
		Dir: c.opts.Dir, CacheBytes: t.Cached, UnsentBytes: t.Dirty, CacheLimit: t.Limit,
		Up:   Traffic{c.tree.Saved.Load(), t.RawSent, t.WireSent},
		Down: Traffic{c.tree.Fetched.Load(), t.RawReceived, t.WireReceived},
	}
	if t.Problem != nil {
		s.Problem = t.Problem.Error()
	}
	for _, u := range t.Unsent {
		unsent := Unsent{ID: unsentPrefix + strconv.FormatUint(u.ID, 10), Path: "/" + u.Path, Size: u.Size, File: u.File}
		if u.Err != nil {
			unsent.Error = u.Err.Error()
		}
		s.Unsent = append(s.Unsent, unsent)
	}
	return s
}

// statusJSON fits the status into an extended attribute.
func (c *Cache) statusJSON() []byte {
	for s := c.Status(); ; s.Unsent = s.Unsent[:len(s.Unsent)/2] {
		if b, _ := json.Marshal(s); len(b) <= 64<<10 || len(s.Unsent) == 0 { // a Status always encodes
			return b
		}
	}
}

// Discard gives up an unsent save, and the later ones of the same file.
func (c *Cache) Discard(id string) error {
	n, err := strconv.ParseUint(strings.TrimPrefix(id, unsentPrefix), 10, 64)
	if err != nil {
		return linux.ENOENT
	}
	return c.tree.Discard(n)
}
