//go:build linux

package lease

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	nameEvents = unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVED_FROM | unix.IN_MOVED_TO
	// IN_CLOSE_WRITE is the only sign of writes through a memory map.
	allEvents = nameEvents | unix.IN_MODIFY | unix.IN_ATTRIB | unix.IN_CLOSE_WRITE | unix.IN_MOVE_SELF | unix.IN_EXCL_UNLINK

	pause      = 20 * time.Millisecond // between reads of events, so that the kernel merges those of a busy file
	maxNotices = 1 << 16
)

// A Notice says that something changed at Path, from the export's root.
type Notice struct {
	Path    string
	Created bool
}

// A Manager watches the export and keeps the leases on it.
type Manager struct {
	dir    string // holds a mark for each holder
	log    *slog.Logger
	notify func([]Notice)

	inotify     *os.File
	fd          int   // inotify's, or -1
	unavailable error // why there is no inotify
	tasks       sync.WaitGroup
	stop        chan struct{}
	poke        chan struct{} // there are notices
	count       atomic.Int64  // of holders
	callbacks   atomic.Int64
	answers     atomic.Int64           // grows whenever a holder may have sent what it kept back
	export      atomic.Pointer[export] // nil until Follow
	mounts      mounts
	ledger      ledger
	marks       sync.Mutex // orders changes to dir; taken before mu
	notifying   sync.Mutex // held while notices are handed over; taken before mu

	mu         sync.Mutex // guards the rest
	closed     bool
	holders    map[record.ClientID]*Holder
	byWD       map[int32]*watch
	byIno      map[uint64]*watch
	spare      int // watches that the index may still take
	notices    []Notice
	complaints map[string]bool
	buf        [16 << 10]byte

	keepers          map[*Holder]struct{}   // the holders that have opted in, or have a backlog
	delegations      map[uint64]*delegation // by folder
	uses             map[place][]*use
	sweepAt          int                 // this many uses
	locks            map[uint64][]*Visit // by file
	patience         time.Duration
	recalls, flushes int64
}

type watch struct {
	wd      int32
	id      record.ID
	path    string
	isDir   bool
	indexed bool // kept for the index, with or without holders
	holders map[*Holder]struct{}
}

// New starts a manager whose state is in dir. notify hears of changes in
// watched folders; a change at "" may be any.
func New(dir string, log *slog.Logger, notify func([]Notice)) (*Manager, error) {
	m := &Manager{
		dir: dir, log: log, notify: notify, stop: make(chan struct{}), poke: make(chan struct{}, 1),
		holders: map[record.ClientID]*Holder{}, byWD: map[int32]*watch{}, byIno: map[uint64]*watch{}, complaints: map[string]bool{},
		keepers: map[*Holder]struct{}{}, delegations: map[uint64]*delegation{}, uses: map[place][]*use{}, locks: map[uint64][]*Visit{},
		patience: patience, mounts: mounts{stop: -1}, ledger: ledger{files: map[record.ID]*given{}},
	}
	// The user's other programs need watches too.
	limit, _ := os.ReadFile("/proc/sys/fs/inotify/max_user_watches")
	m.spare, _ = strconv.Atoi(strings.TrimSpace(string(limit)))
	m.spare = min(m.spare/4, 1<<17)
	var err error
	if m.fd, err = unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC); err != nil {
		m.unavailable = fmt.Errorf("no inotify instance (raise fs.inotify.max_user_instances): %w", err)
	} else {
		m.inotify = os.NewFile(uintptr(m.fd), "inotify")
		m.tasks.Go(m.read)
		m.tasks.Go(m.deliver)
	}
	if err := m.inherit(); err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// Close stops watching. The holders' marks stay, for the next server.
func (m *Manager) Close() {
	m.mu.Lock()
	m.closed = true
	for _, h := range m.holders {
		h.end()
	}
	m.fd, m.unavailable = -1, os.ErrClosed
	m.mu.Unlock()
	close(m.stop)
	if m.inotify != nil {
		m.inotify.Close()
	}
	m.mounts.interrupt()
	m.tasks.Wait()
	host.FD(m.mounts.stop).Close()
}

// Stats returns the numbers of holders, of watches and of events sent.
func (m *Manager) Stats() (holders, watches, callbacks int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return int64(len(m.holders)), int64(len(m.byWD)), m.callbacks.Load()
}

// Holders returns how many there are.
func (m *Manager) Holders() int { return int(m.count.Load()) }

// Watch keeps an eye on a folder for the index, if watches can be spared.
func (m *Manager) Watch(dir host.FD, id record.ID, path string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.drain()
	if m.byIno[id.Ino] == nil && m.spare <= 0 {
		return
	}
	if w, err := m.watch(dir, id, path, true); err == nil && !w.indexed && m.spare > 0 {
		w.indexed = true
		m.spare--
	}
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

// shared names the file systems that other machines or programs change without the kernel's knowing.
var shared = map[uint32]string{
	unix.NFS_SUPER_MAGIC: "NFS", unix.FUSE_SUPER_MAGIC: "FUSE", unix.V9FS_MAGIC: "9P", unix.CEPH_SUPER_MAGIC: "Ceph",
	unix.CIFS_SUPER_MAGIC: "SMB", unix.SMB2_SUPER_MAGIC: "SMB", unix.AFS_FS_MAGIC: "AFS", unix.OCFS2_SUPER_MAGIC: "OCFS2",
	unix.PROC_SUPER_MAGIC: "proc", unix.SYSFS_MAGIC: "sysfs",
}

func (m *Manager) watch(fd host.FD, id record.ID, path string, isDir bool) (*watch, error) {
	if w := m.byIno[id.Ino]; w != nil && w.id == id {
		w.path = path
		return w, nil
	}
	if m.unavailable != nil {
		return nil, m.unavailable
	}
	if fs, err := fd.StatFS(); err != nil {
		return nil, err
	} else if name, ok := shared[fs.Type]; ok {
		return nil, fmt.Errorf("inotify misses changes on %s", name)
	}
	wd, err := unix.InotifyAddWatch(m.fd, fd.Proc(), allEvents)
	if errors.Is(err, unix.ENOSPC) {
		return nil, errors.New("out of inotify watches (raise fs.inotify.max_user_watches)")
	} else if err != nil {
		return nil, err
	}
	w := m.byWD[int32(wd)]
	if w == nil {
		w = &watch{wd: int32(wd), isDir: isDir}
	}
	w.id, w.path = id, path
	m.byWD[w.wd], m.byIno[id.Ino] = w, w
	return w, nil
}

func (m *Manager) unwatch(w *watch) {
	if m.byWD[w.wd] != w {
		return
	}
	delete(m.byWD, w.wd)
	if m.byIno[w.id.Ino] == w {
		delete(m.byIno, w.id.Ino)
	}
	if w.indexed {
		m.spare++
	}
	_, _ = unix.InotifyRmWatch(m.fd, uint32(w.wd)) // fails if the kernel dropped it first
}

// read drains events as they come, for the changes that no Sync follows.
func (m *Manager) read() {
	conn, err := m.inotify.SyscallConn()
	if err != nil {
		return
	}
	_ = conn.Read(func(uintptr) bool { // ends with an error when Close closes the file
		time.Sleep(pause)
		m.mu.Lock()
		defer m.mu.Unlock()
		m.drain()
		return false
	})
}

func (m *Manager) deliver() {
	for {
		select {
		case <-m.poke:
			m.Flush()
		case <-m.stop:
			return
		}
	}
}

// Flush hands over the notices of all changes so far.
func (m *Manager) Flush() {
	m.notifying.Lock()
	defer m.notifying.Unlock()
	m.mu.Lock()
	m.drain()
	notices := m.notices
	m.notices = nil
	m.mu.Unlock()
	if len(notices) == 0 {
		return
	}
	m.notify(notices)
	if e := m.export.Load(); e != nil && !m.ledger.isEmpty() {
		for _, n := range notices {
			m.recheck(e, n.Path)
		}
	}
}

// drain dispatches the events that the kernel has queued.
func (m *Manager) drain() {
	for {
		n, _ := unix.Read(m.fd, m.buf[:])
		for b := m.buf[:max(n, 0)]; len(b) > 0; {
			end := unix.SizeofInotifyEvent + binary.NativeEndian.Uint32(b[12:])
			name, _, _ := bytes.Cut(b[unix.SizeofInotifyEvent:end], []byte{0})
			m.dispatch(int32(binary.NativeEndian.Uint32(b)), binary.NativeEndian.Uint32(b[4:]), string(name))
			b = b[end:]
		}
		if n < len(m.buf)/2 { // the queue ran out before the buffer did
			return
		}
	}
}

func (m *Manager) dispatch(wd int32, mask uint32, name string) {
	if mask&unix.IN_Q_OVERFLOW != 0 {
		m.notice(Notice{})
		m.callBackAll()
		return
	}
	w := m.byWD[wd]
	if w == nil {
		return
	}
	if mask&unix.IN_IGNORED != 0 { // the file is gone, or its file system is
		m.unwatch(w)
		if d := m.delegations[w.id.Ino]; d != nil && d.watch == w {
			d.end()
		}
		for h := range w.holders {
			m.unhold(w, h)
			if h.quiet[Key{Ino: w.id.Ino}] == nil {
				h.send(record.Event{Kind: record.EventFolder, Ino: w.id.Ino})
			}
		}
		return
	}
	news := toldChanged
	if mask&unix.IN_MODIFY != 0 {
		news = toldWritten
	}
	for h := range w.holders {
		if mask&nameEvents != 0 {
			h.tell(w, "", toldChanged)
		}
		if k := h.holds[w]; k != nil && mask&(unix.IN_CREATE|unix.IN_ISDIR) == unix.IN_CREATE && k.names[name] == toldNothing {
			h.tell(w, name, toldWritten) // it is about to be, and its writer need not wait for h a second time
		} else if k != nil {
			h.tell(w, name, news)
		}
	}
	if name != "" && mask&(unix.IN_CREATE|unix.IN_MOVED_TO|unix.IN_MODIFY|unix.IN_CLOSE_WRITE) != 0 {
		m.notice(Notice{path.Join(w.path, name), mask&unix.IN_CREATE != 0})
	}
}

// callBackAll is for when anything may have changed. The caller holds m.mu.
func (m *Manager) callBackAll() {
	for _, h := range m.holders {
		h.dropHolds()
		h.send(record.Event{Kind: record.EventAll})
	}
}

func (m *Manager) notice(n Notice) {
	switch count := len(m.notices); {
	case count > 0 && m.notices[count-1] == n:
	case count >= maxNotices:
		m.notices = []Notice{{}}
	default:
		m.notices = append(m.notices, n)
	}
	select {
	case m.poke <- struct{}{}:
	default:
	}
}
