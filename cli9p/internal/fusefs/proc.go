//go:build linux

package fusefs

// What FUSE does not say about a caller is read from /proc. A thread in another
// PID namespace cannot be seen there.

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// procFields reads a file of "name: value" lines. It returns none if that cannot be read.
func procFields(path string) map[string]string {
	text, _ := os.ReadFile(path)
	fields := map[string]string{}
	for line := range strings.Lines(string(text)) {
		name, value, _ := strings.Cut(line, ":")
		fields[name] = strings.TrimSpace(value)
	}
	return fields
}

// A descriptor is one of a process's, on a file of the mount.
type descriptor struct {
	writes   bool
	position uint64
}

// areOneProcess reports whether two threads are in the same process.
func areOneProcess(a, b uint32) bool {
	return a == b || unix.Access(fmt.Sprintf("/proc/%d/task/%d", a, b), unix.F_OK) == nil
}

// descriptors returns those that the thread pid has on the file with an inode
// number, for a call that the thread caller is making. In doubt, there are none.
func (m *Mount) descriptors(pid, caller uint32, ino uint64) []descriptor {
	// Looking at a process blocks while it is in exec, where it may be waiting for this very call.
	patience := 10 * time.Second
	if areOneProcess(pid, caller) {
		patience = 200 * time.Millisecond
	}
	answer := make(chan []descriptor, 1)
	go func() { answer <- m.readDescriptors(pid, ino) }()
	select {
	case list := <-answer:
		return list
	case <-time.After(patience):
		return nil
	}
}

func (m *Mount) readDescriptors(pid uint32, ino uint64) (list []descriptor) {
	fds, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	for _, fd := range fds {
		if target, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%s", pid, fd.Name())); !strings.HasPrefix(target, m.dir+"/") {
			continue
		}
		fields := procFields(fmt.Sprintf("/proc/%d/fdinfo/%s", pid, fd.Name()))
		if fields["ino"] == strconv.FormatUint(ino, 10) {
			flags, _ := strconv.ParseUint(fields["flags"], 8, 32)
			position, _ := strconv.ParseUint(fields["pos"], 10, 64)
			list = append(list, descriptor{flags&unix.O_ACCMODE != unix.O_RDONLY, position})
		}
	}
	return list
}

// signals is a set of them.
type signals uint64

// harmless are those that do not end a process which has no handler for them.
const harmless signals = 1<<(unix.SIGURG-1) | 1<<(unix.SIGCHLD-1) | 1<<(unix.SIGWINCH-1) | 1<<(unix.SIGCONT-1) |
	1<<(unix.SIGSTOP-1) | 1<<(unix.SIGTSTP-1) | 1<<(unix.SIGTTIN-1) | 1<<(unix.SIGTTOU-1)

// pendingSignals returns those that wait for a thread, and of those, the ones that will end it.
func pendingSignals(pid uint32) (pending, fatal signals, visible bool) {
	fields := procFields(fmt.Sprintf("/proc/%d/status", pid))
	set := func(name string) signals {
		bits, _ := strconv.ParseUint(fields[name], 16, 64)
		return signals(bits)
	}
	pending = (set("SigPnd") | set("ShdPnd")) &^ set("SigBlk")
	return pending, pending &^ (set("SigCgt") | set("SigIgn") | harmless), len(fields) > 0
}
