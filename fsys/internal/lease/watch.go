//go:build linux

package lease

// What has a lease is watched: by inotify, within a share of the user's watches,
// and by polling (poll.go) where inotify is not to be had or would miss changes.

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// idle is how long after it was last asked for a lease may be taken back, to spare what watching it costs.
const idle = 5 * time.Minute

// shared names the file systems that other machines or programs change without the kernel's knowing.
var shared = map[uint32]string{
	unix.NFS_SUPER_MAGIC: "NFS", unix.FUSE_SUPER_MAGIC: "FUSE", unix.V9FS_MAGIC: "9P", unix.CEPH_SUPER_MAGIC: "Ceph",
	unix.CIFS_SUPER_MAGIC: "SMB", unix.SMB2_SUPER_MAGIC: "SMB", unix.AFS_FS_MAGIC: "AFS", unix.OCFS2_SUPER_MAGIC: "OCFS2",
	unix.PROC_SUPER_MAGIC: "proc", unix.SYSFS_MAGIC: "sysfs",
	0x0bd00bd0: "Lustre", 0x47504653: "GPFS", 0x19830326: "BeeGFS", 0x01161970: "GFS2",
}

// generated has those whose files change with no sign in their attributes, so that polling is no help.
var generated = map[uint32]bool{unix.PROC_SUPER_MAGIC: true, unix.SYSFS_MAGIC: true}

// A watch is a folder, or a file with several names, that has leases, a delegation
// or the index's interest. It is guarded by Manager.mu.
type watch struct {
	id      record.ID
	path    string
	holders map[*Holder]struct{}
	askedAt time.Time // when a lease on it last was

	wd      int32   // or noWD
	polled  *polled // or nil
	isDir   bool
	indexed bool // kept for the index, with or without holders
}

// isInUse reports whether changes to w are being looked out for.
func (w *watch) isInUse() bool { return len(w.holders) > 0 || w.indexed }

// Watch keeps an eye on a folder for the index, if watches can be spared.
func (m *Manager) Watch(dir host.FD, id record.ID, path string) {
	if fs, err := dir.StatFS(); err != nil || shared[fs.Type] != "" {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.drain()
	w := m.watchOf(id, path, true)
	if w.indexed {
		return
	}
	if m.inotify.spare > 0 && w.polled == nil && (w.wd != noWD || m.inotify.hasRoom() && m.subscribe(w, dir) == nil) {
		w.indexed = true
		m.inotify.spare--
	}
	m.dropIfUnused(w)
}

// Locate returns where a watched file was last seen.
func (m *Manager) Locate(id record.ID) (string, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if w := m.byIno[id.Ino]; w != nil && w.id == id {
		return w.path, true
	}
	return "", false
}

// watchOf returns a file's watch, which may not be in use. dropIfUnused must follow.
func (m *Manager) watchOf(id record.ID, path string, isDir bool) *watch {
	w := m.byIno[id.Ino]
	if w != nil && (w.id != id || w.isDir != isDir) { // its number has gone to another file
		m.lose(w)
		w = nil
	}
	if w == nil {
		w = &watch{id: id, isDir: isDir}
		m.byIno[id.Ino] = w
	}
	w.path = path
	return w
}

// activate sees to it that changes to w, whose file is fd's, are found. fsType is that of its file system.
func (m *Manager) activate(w *watch, fd host.FD, fsType uint32) error {
	e := m.export.Load()
	mayPoll := e != nil && e.Poll > 0 && !generated[fsType]
	name := shared[fsType]
	if name != "" && !mayPoll {
		return fmt.Errorf("inotify misses changes on %s", name)
	}
	err := errors.New("this server has its share of inotify watches")
	if w.wd != noWD {
		err = nil
	} else if m.inotify.hasRoom() || !mayPoll {
		err = m.subscribe(w, fd)
	}
	if err != nil && !mayPoll || errors.Is(err, unix.EACCES) {
		return err
	}
	if err != nil {
		m.complainOnce("polling what inotify cannot watch", err)
	}
	if err != nil || name != "" {
		m.polling.start(w, name != "")
	}
	return nil
}

// dropIfUnused stops watching what has no lease, and forgets it once it has no delegation either.
func (m *Manager) dropIfUnused(w *watch) {
	if w.isInUse() {
		return
	}
	m.polling.end(w)
	if d := m.delegations[w.id.Ino]; d != nil && d.watch == w {
		return
	}
	m.inotify.unsubscribe(w)
	if m.byIno[w.id.Ino] == w {
		delete(m.byIno, w.id.Ino)
	}
}

// lose ends all that there is on a file which is gone.
func (m *Manager) lose(w *watch) {
	if w.indexed {
		w.indexed = false
		m.inotify.spare++
	}
	if d := m.delegations[w.id.Ino]; d != nil && d.watch == w {
		d.end()
	}
	for h := range w.holders {
		m.unhold(w, h)
		if h.quiet[Key{Ino: w.id.Ino}] == nil {
			h.send(record.Event{Kind: record.EventFolder, Ino: w.id.Ino})
		}
	}
	m.dropIfUnused(w)
}

// giveBack calls back all leases on w, and stops watching it.
func (m *Manager) giveBack(w *watch) {
	for h := range w.holders {
		m.unhold(w, h)
		h.send(record.Event{Kind: record.EventFolder, Ino: w.id.Ino})
	}
	if !w.indexed {
		m.inotify.unsubscribe(w)
	}
}

// giveBackIdle gives back what has not been asked for since then: all that is
// polled, and what inotify watches beyond a quarter of its share for leases.
func (m *Manager) giveBackIdle(since time.Time) {
	in := &m.inotify
	indexed := in.share/2 - in.spare
	for _, w := range m.byIno {
		isCostly := w.polled != nil || w.wd != noWD && !w.indexed && len(in.byWD)-indexed > in.share/4
		if isCostly && w.askedAt.Before(since) {
			m.giveBack(w)
		}
	}
}
