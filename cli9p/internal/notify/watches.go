//go:build linux

package notify

// FUSE is not told of watches, but /proc lists those of each process that this one may look at.

import (
	"bufio"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// inotifyDescriptors returns the numbers of those that a process or thread has, and how many it has of any kind.
func inotifyDescriptors(pid string) (fds []string, total int, err error) {
	dir, err := os.Open("/proc/" + pid + "/fd")
	if err != nil {
		return nil, 0, err
	}
	defer dir.Close()
	all, err := dir.Readdirnames(0)
	var target [32]byte
	for _, fd := range all {
		n, err := unix.Readlinkat(int(dir.Fd()), fd, target[:])
		if os.IsPermission(err) {
			return nil, 0, err
		}
		if err == nil && string(target[:n]) == "anon_inode:inotify" {
			fds = append(fds, fd)
		}
	}
	return fds, len(all), err
}

// A Device is a file system's number, as /proc gives it for a watch.
type Device string

// DeviceOf returns that of the mount on dir, without making a request of it.
func DeviceOf(dir string) (Device, error) {
	var stat unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, 0, &stat)
	return Device(fmt.Sprintf("sdev:%x", stat.Dev_major<<20|stat.Dev_minor)), err
}

// watchedInodes returns the inode numbers that have watches which can be seen.
func (d Device) watchedInodes() map[uint64]bool {
	watched := map[uint64]bool{}
	processes, _ := os.ReadDir("/proc")
	for _, p := range processes {
		if _, err := strconv.Atoi(p.Name()); err != nil {
			continue
		}
		fds, _, _ := inotifyDescriptors(p.Name()) // it has ended, or is hidden
		for _, fd := range fds {
			d.readWatches("/proc/"+p.Name()+"/fdinfo/"+fd, watched)
		}
	}
	return watched
}

// readWatches reads lines such as "inotify wd:1 ino:9e7e sdev:2c mask:fff ...".
func (d Device) readWatches(path string, watched map[uint64]bool) {
	file, err := os.Open(path)
	if err != nil {
		return
	}
	defer file.Close()
	for lines := bufio.NewScanner(file); lines.Scan(); {
		fields := strings.SplitN(lines.Text(), " ", 5)
		if len(fields) < 5 || fields[0] != "inotify" || Device(fields[3]) != d {
			continue
		}
		if ino, err := strconv.ParseUint(strings.TrimPrefix(fields[2], "ino:"), 16, 64); err == nil {
			watched[ino] = true
		}
	}
}

// A callerKind says whether a thread that has looked something up may be adding a watch on it.
type callerKind int

const (
	plainCaller    callerKind = iota // it has no inotify descriptor
	watchingCaller                   // it has one
	hiddenCaller                     // it is another user's, or in another PID namespace, so its watches will never be seen
)

// Glance is how long the kernel may cache a name whose lookup would start the following of a folder.
const Glance = 5 * time.Millisecond

// callers remembers the kinds of the latest ones.
type callers struct {
	mu    sync.Mutex
	known map[uint32]caller
}

type caller struct {
	kind  callerKind
	until time.Time
}

func (c *callers) kindOf(pid uint32) callerKind {
	const maxKnown = 1024
	c.mu.Lock()
	known := c.known[pid]
	c.mu.Unlock()
	if time.Now().Before(known.until) {
		return known.kind
	}
	known = inspect(pid)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.known == nil || len(c.known) >= maxKnown {
		c.known = map[uint32]caller{}
	}
	c.known[pid] = known
	return known.kind
}

// inspect takes a plain caller to stay so only for a few times as long as its
// descriptors take to read, since it may make one for inotify at any moment.
func inspect(pid uint32) caller {
	const perDescriptor = 10 * time.Microsecond
	answer := make(chan caller, 1)
	go func() {
		switch fds, total, err := inotifyDescriptors(fmt.Sprint(pid)); {
		case err != nil:
			answer <- caller{hiddenCaller, time.Now().Add(time.Second)}
		case len(fds) > 0:
			answer <- caller{watchingCaller, time.Now().Add(time.Second)}
		default:
			answer <- caller{plainCaller, time.Now().Add(time.Duration(total) * perDescriptor)}
		}
	}()
	select {
	case c := <-answer:
		return c
	case <-time.After(200 * time.Millisecond): // looking blocks while it is in exec, where it may be waiting for this very call
		return caller{kind: watchingCaller}
	}
}
