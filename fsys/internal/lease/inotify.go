//go:build linux

package lease

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"path"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
)

const (
	nameEvents = unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVED_FROM | unix.IN_MOVED_TO
	// IN_CLOSE_WRITE is the only sign of writes through a memory map.
	allEvents = nameEvents | unix.IN_MODIFY | unix.IN_ATTRIB | unix.IN_CLOSE_WRITE | unix.IN_MOVE_SELF | unix.IN_EXCL_UNLINK

	pause = 20 * time.Millisecond // between reads of events, so that the kernel merges those of a busy file

	noWD     = 0       // the kernel's watch descriptors start at 1
	maxShare = 1 << 18 // watches; each pins about a kilobyte of the kernel's
)

var errNoWatches = errors.New("out of inotify watches (raise fs.inotify.max_user_watches)")

// inotify is guarded by Manager.mu, but for file, which never changes.
type inotify struct {
	file        *os.File
	fd          int   // file's, or -1
	unavailable error // why there is no inotify
	byWD        map[int32]*watch
	share       int // of the user's watches, whose other programs need some too
	spare       int // of the share: those that the index may still take
	buf         [16 << 10]byte
}

// open reports whether there is an inotify to be had.
func (in *inotify) open() bool {
	in.byWD = map[int32]*watch{}
	in.share = min(userLimit()/3, maxShare)
	in.spare = in.share / 2
	var err error
	in.fd, err = unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		in.unavailable = fmt.Errorf("no inotify instance (raise fs.inotify.max_user_instances): %w", err)
		return false
	}
	in.file = os.NewFile(uintptr(in.fd), "inotify")
	return true
}

// userLimit returns how many watches this user may have: the less of the machine's limit and the user namespace's.
func userLimit() int {
	limit := math.MaxInt
	for _, name := range []string{"/proc/sys/fs/inotify/max_user_watches", "/proc/sys/user/max_inotify_watches"} {
		text, _ := os.ReadFile(name) // then it sets no limit
		if n, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
			limit = min(limit, n)
		}
	}
	return limit
}

// disown comes before the file is closed, and its number can be another's.
func (in *inotify) disown() {
	in.fd = -1
	in.unavailable = os.ErrClosed
}

func (in *inotify) hasRoom() bool { return in.unavailable == nil && len(in.byWD) < in.share }

// subscribe has inotify report on w, whose file is fd's.
func (m *Manager) subscribe(w *watch, fd host.FD) error {
	in := &m.inotify
	if in.unavailable != nil {
		return in.unavailable
	}
	wd, err := unix.InotifyAddWatch(in.fd, fd.Proc(), allEvents)
	if errors.Is(err, unix.ENOSPC) {
		return errNoWatches
	} else if err != nil {
		return err
	}
	if old := in.byWD[int32(wd)]; old != nil { // the file has changed its ID, as when overlayfs copies it up
		delete(in.byWD, old.wd)
		old.wd = noWD
		m.lose(old)
	}
	m.polling.countUnheard(w, -1)
	w.wd = int32(wd)
	in.byWD[w.wd] = w
	return nil
}

func (in *inotify) unsubscribe(w *watch) {
	if w.wd == noWD {
		return
	}
	delete(in.byWD, w.wd)
	_, _ = unix.InotifyRmWatch(in.fd, uint32(w.wd)) // fails if the kernel dropped it first
	w.wd = noWD
}

// read drains events as they come, for the changes that no Sync follows.
func (m *Manager) read() {
	conn, err := m.inotify.file.SyscallConn()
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

// drain dispatches the events that the kernel has queued.
func (m *Manager) drain() {
	in := &m.inotify
	for {
		n, _ := unix.Read(in.fd, in.buf[:])
		for b := in.buf[:max(n, 0)]; len(b) > 0; {
			end := unix.SizeofInotifyEvent + binary.NativeEndian.Uint32(b[12:])
			name, _, _ := bytes.Cut(b[unix.SizeofInotifyEvent:end], []byte{0})
			m.dispatch(int32(binary.NativeEndian.Uint32(b)), binary.NativeEndian.Uint32(b[4:]), string(name))
			b = b[end:]
		}
		if n < len(in.buf)/2 { // the queue ran out before the buffer did
			return
		}
	}
}

func (m *Manager) dispatch(wd int32, mask uint32, name string) {
	w := m.inotify.byWD[wd]
	switch {
	case mask&unix.IN_Q_OVERFLOW != 0:
		m.notice(Notice{})
		m.callBackAll()
	case w == nil:
	case mask&unix.IN_IGNORED != 0: // the file is gone, or its file system is
		m.lose(w)
	default:
		m.report(w, mask, name)
	}
}

// report calls back what an event of inotify's, or one made in its likeness, is about.
func (m *Manager) report(w *watch, mask uint32, name string) {
	news := toldChanged
	if mask&unix.IN_MODIFY != 0 {
		news = toldWritten
	}
	w.markReported(name, m.polling.round)
	if mask&nameEvents != 0 {
		w.markReported("", m.polling.round)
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
