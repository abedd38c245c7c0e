//go:build linux

package fusefs

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// isBystander reports whether a close comes from a process that has written
// nothing, while the one that opened the file still has it open.
//
// For "cmd >file" a shell closes a duplicate of the emptied file before cmd has
// run, and a child closes all that its parent had open. A commit then would put
// an empty or half-written file in place of the old one. In doubt, the answer is no.
func (m *Mount) isBystander(h *handle, closer uint32) bool {
	if writer := h.writer.Load(); writer == closer || closer == 0 || h.opener == 0 ||
		writer != 0 && unix.Access(fmt.Sprintf("/proc/%d/task/%d", closer, writer), unix.F_OK) == nil {
		return false
	}
	// Looking at a process can block while it is in exec, where it may be waiting for this very close.
	answer := make(chan bool, 1)
	go func() { answer <- m.isWriting(h.opener, h.inode.node.Ino()) }()
	select {
	case writing := <-answer:
		return writing
	case <-time.After(200 * time.Millisecond):
		return false
	}
}

// isWriting reports whether a thread has a file of this mount open for writing.
func (m *Mount) isWriting(pid uint32, ino uint64) bool {
	fds, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	for _, fd := range fds {
		if target, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%s", pid, fd.Name())); !strings.HasPrefix(target, m.dir+"/") {
			continue
		}
		info, _ := os.ReadFile(fmt.Sprintf("/proc/%d/fdinfo/%s", pid, fd.Name()))
		fields := map[string]string{}
		for line := range strings.Lines(string(info)) {
			name, value, _ := strings.Cut(line, ":")
			fields[name] = strings.TrimSpace(value)
		}
		flags, _ := strconv.ParseUint(fields["flags"], 8, 32)
		if fields["ino"] == strconv.FormatUint(ino, 10) && flags&unix.O_ACCMODE != unix.O_RDONLY {
			return true
		}
	}
	return false
}
