//go:build linux

// Package attic keeps versions that have left the tree: the trash, which is a
// source of chunks and may be emptied at any time, and the conflicts, which
// stay until someone drops them.
package attic

import (
	"container/list"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	minSize  = 512 // smaller files are cheaper to send than to keep
	maxItems = 1 << 16
	partial  = ".part"

	share      = 4           // the trash takes at most one part in this many of the room that its disk would have without it
	checkEvery = time.Second // whether other programs have taken that room
	patience   = 2 * time.Second
)

// An Item is an old version in the trash.
type Item struct {
	Stamp  record.Stamp // the state that it had in the tree
	Path   string       // where it was, from the export's root; "" if that is forgotten
	Whole  bool         // otherwise it has only the ranges that a commit replaced
	Copied bool         // it was copied for a reader, and no client has replaced it
	size   int64
	space  int64
}

func (it *Item) name() string {
	if it.Whole {
		return fmt.Sprintf("%016x", uint64(it.Stamp))
	}
	return fmt.Sprintf("%016x%s", uint64(it.Stamp), partial)
}

// A Catalog hears what enters and leaves the trash, and remembers paths across restarts.
type Catalog interface {
	Trashed(Item)
	Evicted(record.Stamp)
	Origin(record.Stamp) string
}

// A Trash is a folder of old versions, first in, first out, bounded in size.
type Trash struct {
	dir     string
	limit   int64
	catalog Catalog
	disk    host.FD // on the file system of dir

	arriving backlog       // so that no change waits for the trash
	copies   chan struct{} // has a value for each copy in arriving

	mu     sync.Mutex
	order  list.List                      // of *Item, the oldest first; guarded by mu
	items  map[record.Stamp]*list.Element // guarded by mu
	bySize map[int64][]*Item              // the oldest first; guarded by mu
	space  int64                          // guarded by mu
}

// NewTrash returns the trash in dir, which seems empty until Load. disk is any file on the same file system.
func NewTrash(dir string, disk host.FD, limit int64, catalog Catalog) *Trash {
	return &Trash{
		dir: dir, disk: disk, limit: limit, catalog: catalog,
		copies: make(chan struct{}, maxCopies), items: map[record.Stamp]*list.Element{}, bySize: map[int64][]*Item{},
	}
}

// Run keeps the trash within its share of the disk until ctx ends, and then waits for what is arriving.
func (t *Trash) Run(ctx context.Context) {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			t.mu.Lock()
			t.trim(0)
			t.mu.Unlock()
		case <-ctx.Done():
			<-t.arriving.done()
			return
		}
	}
}

// Flush waits, though not for long, until what has left the tree so far is in the trash.
func (t *Trash) Flush() {
	select {
	case <-t.arriving.done():
	case <-time.After(patience):
	}
}

// Load takes stock of what an earlier server left.
func (t *Trash) Load() {
	type found struct {
		Item
		at int64
	}
	var all []found
	names, _ := os.ReadDir(t.dir) // an unreadable trash is an empty one
	for _, e := range names {
		var st unix.Stat_t
		name := filepath.Join(t.dir, e.Name())
		digits, part := strings.CutSuffix(e.Name(), partial)
		stamp, err := strconv.ParseUint(digits, 16, 64)
		// A second link means that the server stopped before it removed the file from the tree.
		if err != nil || unix.Lstat(name, &st) != nil || st.Nlink > 1 {
			_ = os.Remove(name)
			continue
		}
		it := Item{Stamp: record.Stamp(stamp), Path: t.catalog.Origin(record.Stamp(stamp)), Whole: !part, size: st.Size, space: st.Blocks * 512}
		all = append(all, found{it, st.Ctim.Nano()})
	}
	slices.SortFunc(all, func(a, b found) int { return int(min(1, max(-1, a.at-b.at))) })
	for _, f := range all {
		t.add(f.Item)
	}
}

// DropLinked removes from the trash in dir the files that a server which stopped had yet to remove from the tree.
func DropLinked(dir string) {
	names, _ := os.ReadDir(dir) // an unreadable trash is an empty one
	for _, e := range names {
		var st unix.Stat_t
		name := filepath.Join(dir, e.Name())
		if unix.Lstat(name, &st) == nil && st.Nlink > 1 {
			_ = os.Remove(name)
		}
	}
}

func (t *Trash) wants(size int64) bool { return size >= minSize && size <= t.limit }

// Keep puts a regular file in the trash while remove takes it out of the tree.
// A file that is open is copied rather than linked, since it can still change.
func (t *Trash) Keep(fd host.FD, a *record.Attr, path string, open bool, remove func() error) error {
	if !a.Mode.IsRegular() || a.NLink != 1 || !t.wants(min(a.Size, a.Blocks*512)) || t.takeOverCopy(a.Stamp()) {
		return remove()
	}
	src, err := fd.Peek()
	if err != nil {
		return remove()
	}
	it := Item{Stamp: a.Stamp(), Path: path, Whole: true, size: a.Size, space: a.Blocks * 512}
	name := filepath.Join(t.dir, it.name())
	linked := !open && unix.Linkat(unix.AT_FDCWD, src.Proc(), unix.AT_FDCWD, name, unix.AT_SYMLINK_FOLLOW) == nil
	err = remove()
	switch {
	case err == nil && !linked:
		t.copyIn(it, src, a.Size)
		return nil
	case err == nil:
		t.arriving.add(func() { t.add(it) })
	case linked:
		_ = os.Remove(name)
	}
	src.Close()
	return err
}

// copyIn takes over src, and copies it into the trash later if there is room for it.
func (t *Trash) copyIn(it Item, src host.FD, size int64) {
	t.copies <- struct{}{}
	t.arriving.add(func() {
		defer func() { <-t.copies }()
		defer src.Close()
		t.mu.Lock()
		fits := it.space <= t.allowance() && t.trim(it.space)
		t.mu.Unlock()
		if fits && copyTo(filepath.Join(t.dir, it.name()), src, size) {
			t.add(it)
		}
	})
}

func copyTo(name string, src host.FD, size int64) bool {
	dst, err := host.OpenPath(name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return false
	}
	defer dst.Close()
	if dst.CopyFrom(src, size) != nil {
		_ = os.Remove(name)
		return false
	}
	return true
}

// Adopt moves a file of the state folder into the trash, if it is worth keeping.
func (t *Trash) Adopt(name string, it Item) {
	var st unix.Stat_t
	if unix.Stat(name, &st) != nil || !t.wants(min(st.Size, st.Blocks*512)) || t.takeOverCopy(it.Stamp) {
		return
	}
	it.size = st.Size
	it.space = st.Blocks * 512
	if os.Rename(name, filepath.Join(t.dir, it.name())) == nil {
		t.arriving.add(func() { t.add(it) })
	}
}

func (t *Trash) add(it Item) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.items[it.Stamp] != nil {
		return
	}
	t.items[it.Stamp] = t.order.PushBack(&it)
	t.bySize[it.size] = append(t.bySize[it.size], &it)
	t.space += it.space
	t.catalog.Trashed(it)
	if it.space > t.allowance() {
		t.evict(t.items[it.Stamp])
	}
	t.trim(0)
}

// allowance returns the space that the trash may take now. The caller holds t.mu.
func (t *Trash) allowance() int64 {
	free, _ := t.disk.Free()
	return min(t.limit, (free+t.space)/share)
}

// trim evicts the oldest items until more bytes would fit, and reports whether they do. The caller holds t.mu.
func (t *Trash) trim(more int64) bool {
	allowed := t.allowance()
	for t.order.Len() > 0 && (t.space+more > allowed || t.order.Len() > maxItems) {
		t.evict(t.order.Front())
	}
	return t.space+more <= allowed
}

// GiveWay evicts the oldest items until n bytes have been freed, or there are none.
func (t *Trash) GiveWay(n int64) {
	t.Flush()
	t.mu.Lock()
	defer t.mu.Unlock()
	for goal := t.space - n; t.order.Len() > 0 && t.space > goal; {
		t.evict(t.order.Front())
	}
}

// evict discards an item. The caller holds t.mu.
func (t *Trash) evict(e *list.Element) {
	it := t.order.Remove(e).(*Item)
	delete(t.items, it.Stamp)
	t.unlist(it)
	t.space -= it.space
	_ = os.Remove(filepath.Join(t.dir, it.name())) // if it stays, the next start finds it
	t.catalog.Evicted(it.Stamp)
}

// Open opens a version for reading, if it came from below the folder prefix.
func (t *Trash) Open(stamp record.Stamp, prefix string) (host.FD, Item, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.items[stamp]
	if e == nil {
		return host.None, Item{}, false
	}
	it := e.Value.(*Item)
	if _, ok := host.Within(prefix, it.Path); !ok {
		return host.None, Item{}, false
	}
	fd, err := host.OpenPath(filepath.Join(t.dir, it.name()), unix.O_RDONLY)
	return fd, *it, err == nil
}

// Empty discards what came from below the folder prefix, and reports whether there was any.
func (t *Trash) Empty(prefix string) (any bool) {
	<-t.arriving.done()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.items {
		if _, ok := host.Within(prefix, e.Value.(*Item).Path); ok {
			t.evict(e)
			any = true
		}
	}
	return any
}

// Stats returns how many versions there are, and the space that they take.
func (t *Trash) Stats() (files, space int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return int64(len(t.items)), t.space
}
