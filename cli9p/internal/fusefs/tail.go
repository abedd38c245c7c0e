//go:build linux

package fusefs

// An open file keeps its version when another client rewrites it. That is wrong
// for tail -f, which would never see a log that has been begun again. Such a
// program is told by how it behaves: it sits at the file's end, and asks for the
// size again and again.

import (
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// leastPoll is the shortest pause between two questions that counts as waiting for more.
const leastPoll = 50 * time.Millisecond

// A tail is those who follow an inode's end. It is guarded by Mount.mu.
type tail struct {
	waiting  map[uint32]time.Time // since when each thread has been seen at the end
	followed bool
	rewrites int // of which the followers have been told
}

// followTail answers a thread's question for the attributes of a log, and reports whether the inode is one.
func (m *Mount) followTail(in *inode, pid uint32, out *fuse.AttrOut) (answered bool) {
	m.mu.Lock()
	opens, followed := in.opens, in.tail != nil && in.tail.followed
	m.mu.Unlock()
	if opens == 0 || !followed && !in.node.IsLeftBehind() {
		return false
	}
	if !followed && !m.allWaitAtTheEnd(in, pid) {
		m.fillAttr(in, out)
		out.SetTimeout(0) // so that the next question comes here too
		return true
	}
	in.node.Follow()
	look, rewrites := in.node.Look(), in.node.Rewrites()
	m.mu.Lock()
	defer m.mu.Unlock()
	in.tail.followed = true
	if rewrites == in.tail.rewrites {
		return false
	}
	// A commit has both the truncation and the lines since. A follower starts again only if it sees the file shrink.
	in.tail.rewrites = rewrites
	look.Attr.Size = 0
	look.Trust = 0
	out.SetTimeout(m.describe(in, look, &out.Attr))
	return true
}

// allWaitAtTheEnd notes whether a thread is at the end of the file, and reports whether all who have it open have been for a while.
func (m *Mount) allWaitAtTheEnd(in *inode, pid uint32) bool {
	size := uint64(in.node.KnownAttr().Size)
	atEnd := slices.ContainsFunc(m.descriptors(pid, pid, in.node.Ino()), func(d descriptor) bool { return !d.writes && d.position == size })
	m.mu.Lock()
	defer m.mu.Unlock()
	if in.tail == nil {
		in.tail = &tail{waiting: map[uint32]time.Time{}}
	}
	t := in.tail
	since, seen := t.waiting[pid]
	switch {
	case !atEnd:
		delete(t.waiting, pid)
		return false
	case !seen:
		t.waiting[pid] = time.Now()
		return false
	}
	return time.Since(since) >= leastPoll && len(t.waiting) >= int(in.opens)
}
