//go:build linux

package lease

// inotify says nothing when something is mounted in the export, and tells a
// folder nothing about a file that is mounted on one of its names.

import (
	"maps"
	"os"
	"path"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const mountTable = "/proc/self/mountinfo"

// mounts is what is mounted below the export.
type mounts struct {
	names atomic.Pointer[map[string]bool] // the last elements of their paths, which no rename changes
	known map[string]bool                 // each by its ID and name; owned by the goroutine that follows them
	stop  int                             // an eventfd, or -1
}

// followMounts calls back all leases whenever something is mounted or unmounted in tree.
func (m *Manager) followMounts(tree *host.Tree) error {
	table, err := host.OpenPath(mountTable, unix.O_RDONLY)
	if err != nil {
		return err
	}
	if m.mounts.stop, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
		table.Close()
		return err
	}
	m.mounts.load(tree)
	m.tasks.Go(func() {
		defer table.Close()
		for m.mounts.awaitChange(table) {
			if m.mounts.load(tree) {
				m.mu.Lock()
				m.callBackAll()
				m.mu.Unlock()
			}
		}
	})
	return nil
}

// awaitChange waits until anything is mounted or unmounted, and returns false after interrupt.
func (t *mounts) awaitChange(table host.FD) bool {
	fds := []unix.PollFd{{Fd: int32(table), Events: unix.POLLPRI}, {Fd: int32(t.stop), Events: unix.POLLIN}}
	_, _ = unix.Poll(fds, -1) // a signal only makes the table be read again
	return fds[1].Revents == 0
}

func (t *mounts) interrupt() {
	_, _ = unix.Write(t.stop, []byte{1, 0, 0, 0, 0, 0, 0, 1}) // it fails if Follow was not called
}

// load reads the table, and reports whether the part below the export has changed.
func (t *mounts) load(tree *host.Tree) bool {
	top, err := os.Readlink(tree.Root.Proc())
	if err != nil {
		return false
	}
	table, err := os.ReadFile(mountTable)
	if err != nil {
		return false
	}
	known, names := map[string]bool{}, map[string]bool{}
	for line := range strings.Lines(string(table)) {
		fields := strings.Split(line, " ")
		if len(fields) < 5 {
			continue
		}
		if at := unescape(fields[4]); strings.HasPrefix(at, strings.TrimSuffix(top, "/")+"/") {
			known[fields[0]+" "+path.Base(at)] = true
			names[path.Base(at)] = true
		}
	}
	changed := !maps.Equal(known, t.known)
	t.known = known
	t.names.Store(&names)
	return changed
}

// unescape undoes the table's way with spaces and the like: a backslash and three octal digits.
func unescape(field string) string {
	parts := strings.Split(field, `\`)
	for i := 1; i < len(parts); i++ {
		if c, err := strconv.ParseUint(parts[i][:min(3, len(parts[i]))], 8, 8); err == nil {
			parts[i] = string([]byte{byte(c)}) + parts[i][min(3, len(parts[i])):]
		}
	}
	return strings.Join(parts, "")
}

// IsMounted reports whether a, which dir has under name, is a file that is mounted
// there. Such a file lives in another folder, and can have no lease in this one.
func (m *Manager) IsMounted(dir host.FD, name string, a *record.Attr) bool {
	if names := m.mounts.names.Load(); names == nil || !(*names)[name] || a.Mode.IsDir() {
		return false
	}
	var st unix.Statx_t
	err := unix.Statx(int(dir), name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT, 0, &st)
	unknown := err != nil || st.Attributes_mask&unix.STATX_ATTR_MOUNT_ROOT == 0
	return unknown || st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}
