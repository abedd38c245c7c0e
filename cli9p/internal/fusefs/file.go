//go:build linux

package fusefs

import (
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A handle is an open file or folder.
type handle struct {
	file   *tree.Handle
	inode  *inode
	opener uint32        // the thread
	writer atomic.Uint32 // the thread that wrote last

	mu      sync.Mutex
	listing []tree.Child // as of the last read from its start; guarded by mu
}

func (m *Mount) addHandle(h *handle) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.last++
	m.handles[m.last] = h
	if h.inode != nil {
		h.inode = m.current(h.inode)
		h.inode.opens++
		if h.inode.opens == 1 {
			m.open[h.inode.node.Ino()] = append(m.open[h.inode.node.Ino()], h.inode)
		}
	}
	return m.last
}

func (m *Mount) handle(fh uint64) *handle {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.handles[fh]
}

func (m *Mount) takeHandle(fh uint64) *handle {
	m.mu.Lock()
	defer m.mu.Unlock()
	h := m.handles[fh]
	delete(m.handles, fh)
	if h.inode != nil {
		ino := h.inode.node.Ino()
		h.inode.opens--
		m.open[ino] = slices.DeleteFunc(m.open[ino], func(in *inode) bool { return in.opens == 0 })
		if len(m.open[ino]) == 0 {
			delete(m.open, ino)
		}
	}
	return h
}

func (m *Mount) isOpen(in *inode) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return in.opens > 0
}

func (m *Mount) opened(in *inode, file *tree.Handle, pid uint32, out *fuse.OpenOut) {
	h := &handle{file: file, inode: in, opener: pid}
	out.Fh = m.addHandle(h)
	in = h.inode
	if version := in.node.Version(); in.pages.Swap(version) == version {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	} else {
		m.dropAttr(in) // its size may be out of date too
	}
}

// Open implements fuse.RawFileSystem.
func (m *Mount) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	ctx, ino := newRequest(cancel, in.Pid), m.inode(in.NodeId)
	defer ctx.finish()
	// On ESTALE the kernel looks the name up again. If the same thread comes
	// back to the same inode, it has no name, as with /proc/self/fd.
	m.mu.Lock()
	again := ino.refused == in.Pid+1
	m.mu.Unlock()
	file, err := ino.node.Open(ctx, tree.ModeOf(in.Flags), again)
	m.mu.Lock()
	if errors.Is(err, tree.ErrSuperseded) {
		ino.refused = in.Pid + 1
	} else if again {
		ino.refused = 0
	}
	m.mu.Unlock()
	if err == nil {
		m.opened(ino, file, in.Pid, out)
	}
	return status(err)
}

// Create implements fuse.RawFileSystem.
func (m *Mount) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	file, err := m.node(in.NodeId).Create(ctx, name, m.spec(&in.InHeader, p9.FileMode(in.Mode), in.Umask), tree.ModeOf(in.Flags))
	if errors.Is(err, linux.EEXIST) && in.Flags&unix.O_EXCL == 0 {
		return fuse.Status(unix.ESTALE) // another client was first: the kernel starts again, and opens that file
	} else if err != nil {
		return status(err)
	}
	m.fillEntry(in.NodeId, name, file.Node(), &out.EntryOut)
	m.opened(m.inode(out.NodeId), file, in.Pid, &out.OpenOut)
	return fuse.OK
}

// Tmpfile implements fuse.RawFileSystem.
func (m *Mount) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	spec := m.spec(&in.InHeader, p9.FileMode(in.Mode), in.Umask)
	file, err := m.node(in.NodeId).CreateUnnamed(ctx, spec, tree.ModeOf(in.Flags), in.Flags&unix.O_EXCL == 0)
	if err != nil {
		return status(err)
	}
	m.fillEntry(in.NodeId, "", file.Node(), &out.EntryOut)
	out.Nlink = 1 // the kernel takes one away
	m.opened(m.inode(out.NodeId), file, in.Pid, &out.OpenOut)
	return fuse.OK
}

// Read implements fuse.RawFileSystem.
func (m *Mount) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	n, err := m.handle(in.Fh).file.ReadAt(ctx, buf[:in.Size], int64(in.Offset))
	if err == nil {
		return fuse.ReadResultData(buf[:n]), fuse.OK
	}
	if ctx.Err() == nil && m.tree.Connected() { // the program may see no more than EIO or SIGBUS
		m.opts.Log.Warn("a read failed", "inode", m.node(in.NodeId).Ino(), "offset", in.Offset, "err", err)
	}
	return nil, status(err) // with a result, go-fuse would drop the error
}

// Write implements fuse.RawFileSystem.
func (m *Mount) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	ctx, h := newRequest(cancel, in.Pid), m.handle(in.Fh)
	defer ctx.finish()
	h.writer.Store(in.Pid)
	appends := in.Flags&unix.O_APPEND != 0 && in.WriteFlags&fuse.WRITE_CACHE == 0
	n, err := h.file.WriteAt(ctx, data, int64(in.Offset), appends)
	return uint32(n), status(err)
}

// Flush implements fuse.RawFileSystem. It comes with each close of each duplicate.
func (m *Mount) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	ctx, h := newRequest(cancel, in.Pid), m.handle(in.Fh)
	defer ctx.finish()
	var err error
	if h.file.Mode().Write && (!h.file.IsDirty() || !m.isBystander(h, in.Pid)) {
		h.file.NoteClose()
		err = h.file.Flush(ctx)
	}
	if h.file.Holds(in.LockOwner, record.LockRange) {
		_, unlocking := h.file.Lock(ctx, tree.Lock{Owner: in.LockOwner, LockSpec: record.LockSpec{Type: p9.Unlock}})
		err = errors.Join(err, unlocking)
	}
	return status(err)
}

// Fsync implements fuse.RawFileSystem.
func (m *Mount) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	return status(m.handle(in.Fh).file.Sync(ctx))
}

// Release implements fuse.RawFileSystem.
func (m *Mount) Release(_ <-chan struct{}, in *fuse.ReleaseIn) { m.takeHandle(in.Fh).file.Release() }

var lockTypes = map[uint32]p9.LockType{unix.F_RDLCK: p9.ReadLock, unix.F_WRLCK: p9.WriteLock, unix.F_UNLCK: p9.Unlock}

func lockOf(in *fuse.LkIn) tree.Lock {
	l := tree.Lock{Owner: in.Owner, LockSpec: record.LockSpec{Type: lockTypes[in.Lk.Typ], Start: int64(in.Lk.Start)}}
	if in.Lk.End < math.MaxInt64 {
		l.Len = int64(in.Lk.End-in.Lk.Start) + 1
	}
	if in.LkFlags&fuse.FUSE_LK_FLOCK != 0 {
		l.Kind = record.LockFile
	}
	return l
}

// GetLk implements fuse.RawFileSystem. It does not say who holds the lock.
func (m *Mount) GetLk(cancel <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	blocker, err := m.handle(in.Fh).file.TestLock(ctx, lockOf(in))
	out.Lk.Typ = unix.F_UNLCK
	if blocker != nil {
		out.Lk = fuse.FileLock{Start: uint64(blocker.Start), End: math.MaxInt64, Typ: unix.F_WRLCK}
		if blocker.Len > 0 {
			out.Lk.End = uint64(blocker.Start + blocker.Len - 1)
		}
		if blocker.Type == p9.ReadLock {
			out.Lk.Typ = unix.F_RDLCK
		}
	}
	return status(err)
}

// SetLk implements fuse.RawFileSystem.
func (m *Mount) SetLk(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	ctx, h := newRequest(cancel, in.Pid), m.handle(in.Fh)
	defer ctx.finish()
	blocker, err := h.file.Lock(ctx, lockOf(in))
	if blocker != nil {
		return fuse.EAGAIN
	}
	return m.locked(h, err)
}

// SetLkw implements fuse.RawFileSystem.
func (m *Mount) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	ctx, h := newRequest(cancel, in.Pid), m.handle(in.Fh)
	defer ctx.finish()
	ctx.eager = true // programs bound this wait with an alarm
	return m.locked(h, h.file.AwaitLock(ctx, lockOf(in)))
}

// locked drops the kernel's pages of the file, under all its inodes, if taking a lock has shown them to be stale.
func (m *Mount) locked(h *handle, err error) fuse.Status {
	m.mu.Lock()
	same := slices.Clone(m.open[h.inode.node.Ino()])
	m.mu.Unlock()
	for _, in := range same {
		m.freshenPages(in)
	}
	return status(err)
}
