//go:build linux

package lease

// A write through a shared map moves the file's times only if it is the first to
// its page since that page was written back. Later ones leave the stamp as it is,
// and a client that has the bytes under that stamp would keep them for good.

import (
	"maps"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxGiven is the most ranges that are remembered, of all files.
const maxGiven = 1 << 16

// NoticesWrites reports whether Protect works on fd's file system. Elsewhere,
// as on tmpfs and overlayfs, what is read must be passed to Gave.
func NoticesWrites(fd host.FD) bool {
	var fs unix.Statfs_t
	if unix.Fstatfs(int(fd), &fs) != nil {
		return false
	}
	switch uint32(fs.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC:
		return true
	}
	return false
}

// Protect makes the next write through a map to a range of an open file change
// its stamp. It starts writing back the range's dirty pages, for which the kernel
// makes them read-only in every map.
func Protect(fd host.FD, r record.Range) error {
	var pages unix.Cachestat_t
	err := unix.Cachestat(uint(fd), &unix.CachestatRange{Off: uint64(r.Off), Len: uint64(r.Len)}, &pages, 0)
	if r.Len == 0 || err == nil && pages.Dirty == 0 {
		return nil
	}
	return unix.SyncFileRange(int(fd), r.Off, r.Len, unix.SYNC_FILE_RANGE_WAIT_BEFORE|unix.SYNC_FILE_RANGE_WRITE)
}

// A ledger has hashes of what clients were given of files that cannot be protected.
type ledger struct {
	mu     sync.Mutex           // is taken with no other lock held
	files  map[record.ID]*given // guarded by mu
	ranges int                  // in files; guarded by mu
}

// A given is what has been read of one state of a file.
type given struct {
	stamp  record.Stamp
	hashes map[record.Range]uint64
	varied bool // a range has been read twice, with different bytes
}

// Gave notes bytes that a client has been given under a's stamp. If they turn out
// to have changed when a writer closes the file, it is given a new stamp.
func (m *Manager) Gave(a *record.Attr, off int64, data []byte) {
	r := record.Range{Off: off, Len: int64(len(data))}
	hash := xxhash.Sum64(data)
	l := &m.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	for id := range l.files {
		if l.ranges < maxGiven {
			break
		}
		l.forget(id)
	}
	g := l.files[a.ID]
	if g == nil || g.stamp != a.Stamp() {
		l.forget(a.ID)
		g = &given{stamp: a.Stamp(), hashes: map[record.Range]uint64{}}
		l.files[a.ID] = g
	}
	if before, again := g.hashes[r]; again {
		g.varied = g.varied || before != hash
	} else {
		g.hashes[r] = hash
		l.ranges++
	}
}

// forget drops a file. The caller holds l.mu.
func (l *ledger) forget(id record.ID) {
	if g := l.files[id]; g != nil {
		l.ranges -= len(g.hashes)
		delete(l.files, id)
	}
}

func (l *ledger) isEmpty() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.files) == 0
}

// recheck moves the times of the file at path, if it no longer has the bytes that
// were given under its stamp. inotify then calls it back as any other change.
func (m *Manager) recheck(e *Export, path string) {
	held, a, err := e.Tree.Find(e.Tree.Root, path, record.ID{})
	if err != nil {
		return
	}
	defer held.Close()
	if m.ledger.stands(held, &a) {
		return
	}
	if now, err := e.Tree.Stat(held); err != nil || now.Stamp() != a.Stamp() { // it was written meanwhile, in the usual way
		return
	}
	err = unix.EROFS
	if !e.ReadOnly {
		err = e.Tree.Set(held, a.Mode, record.Set{HasATime: true, HasMTime: true, Now: true})
	}
	if err != nil {
		m.log.Warn("a file has changed through a map, and cannot be given a new time", "path", "/"+path, "err", err)
		m.Written(a.ID, nil)
	}
}

// stands reports whether all that was given under a's stamp is still in the file.
func (l *ledger) stands(held host.FD, a *record.Attr) bool {
	l.mu.Lock()
	var g given
	if known := l.files[a.ID]; known != nil && known.stamp == a.Stamp() {
		g = given{hashes: maps.Clone(known.hashes), varied: known.varied}
	} else {
		l.forget(a.ID)
	}
	l.mu.Unlock()
	if g.varied || len(g.hashes) == 0 {
		return !g.varied
	}
	fd, err := held.Peek()
	if err != nil {
		return true
	}
	defer fd.Close()
	var buf []byte
	for r, hash := range g.hashes {
		buf = slices.Grow(buf[:0], int(r.Len))[:r.Len]
		if host.Fill(fd, buf, r.Off) == nil && xxhash.Sum64(buf) != hash {
			return false
		}
	}
	return true
}
