//go:build linux

package fusefs

// FUSE cannot send inotify events. So each change that somebody else has made is
// acted out: a child process makes the system call that would have caused it,
// and its requests are answered from a script (script.go).

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/internal/notify"
	"github.com/lbfs9p/lbfs/cli9p/internal/notify/actor"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

// A reporter is a Mount as a notify.Kernel.
type reporter struct {
	m      *Mount
	actor  *actor.Actor           // nil until it is needed again; for the goroutine that reports
	pid    atomic.Uint32          // the actor's, or zero
	script atomic.Pointer[script] // of the act under way, or nil
}

// withNotifying returns what the kernel is to talk to in place of fs.
func (m *Mount) withNotifying(fs fuse.RawFileSystem, r *reporter) fuse.RawFileSystem {
	m.follower = notify.New(m.tree, r, m.opts.Log)
	if m.opts.ReadOnly {
		fs = readOnly{fs}
	}
	return scripted{noting{fs, m, m.follower}, r}
}

// startNotifying reports changes from now until the mount has gone.
func (m *Mount) startNotifying(r *reporter) error {
	device, err := notify.DeviceOf(m.dir)
	if err == nil {
		err = r.startActor()
	}
	if err != nil {
		return fmt.Errorf("cannot report changes to watchers: %w", err)
	}
	m.follower.Start(device)
	go func() {
		<-m.done
		m.follower.Close()
		r.stopActor()
	}()
	return nil
}

func (r *reporter) startActor() (err error) {
	if r.actor, err = actor.Start(r.m.dir); err == nil {
		r.pid.Store(r.actor.PID())
	}
	return err
}

func (r *reporter) stopActor() {
	if r.actor != nil {
		r.pid.Store(0) // it is in no call, and its number is about to be free
		r.actor.Close()
		r.actor = nil
	}
}

// Watched implements notify.Kernel.
func (r *reporter) Watched(inos map[uint64]bool) (dirs []*tree.Node) {
	m := r.m
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, in := range m.noteWatched(inos) {
		dir := in.node
		if !dir.IsDir() {
			dir, _ = dir.Place()
		}
		if dir != nil {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

// Has implements notify.Kernel.
func (r *reporter) Has(dir *tree.Node) bool {
	r.m.mu.Lock()
	defer r.m.mu.Unlock()
	return r.m.byNode[dir] != nil
}

// Report implements notify.Kernel. An act is about the file's own inode where that
// is harmless, for the sake of watches on the file. Otherwise, or if the kernel
// refuses that, it is about a phantom, which the folder's watchers cannot tell from it.
func (r *reporter) Report(e notify.Event) {
	isDir := e.File.Mode.IsDir()
	file := e.Node
	if !isDir && !e.File.Mode.IsRegular() {
		file = nil
	}
	switch e.Kind {
	case notify.Created:
		r.create(e.Place, file, isDir)
	case notify.Removed:
		r.remove(e.Place, r.departed(e.File), isDir)
	case notify.Moved:
		r.move(e, file)
	case notify.Altered:
		r.actOnEither(actor.SetTimes, e.Place, file, isDir)
	case notify.Written:
		r.actOnEither(actor.SetMTime, e.Place, file, false)
		if e.File.Mode&0o111 != 0 { // it could not be run while it is open for writing
			file = nil
		}
		r.actOnEither(actor.OpenToWrite, e.Place, file, false)
	}
}

func (r *reporter) create(at notify.Place, file *tree.Node, isDir bool) {
	call := actor.MakeFile
	if isDir {
		call = actor.MakeFolder
	}
	r.changeName(call, at, file, isDir)
}

func (r *reporter) remove(at notify.Place, file *tree.Node, isDir bool) {
	call := actor.RemoveFile
	if isDir {
		call = actor.RemoveFolder
	}
	r.changeName(call, at, file, isDir)
}

// changeName settles for MODIFY in a folder that the kernel does not let this user write, as with allow_other.
func (r *reporter) changeName(call actor.Call, at notify.Place, file *tree.Node, isDir bool) {
	if r.actOnEither(call, at, file, isDir) == unix.EACCES {
		r.actOnEither(actor.SetMTime, at, nil, isDir)
	}
}

func (r *reporter) move(e notify.Event, file *tree.Node) {
	isDir := e.File.Mode.IsDir()
	var victim *tree.Node
	if e.Victim != nil && e.Victim.Mode.IsDir() == isDir {
		victim = r.departed(*e.Victim)
	}
	rename := func(file, victim *tree.Node) bool {
		s := r.newScript(actor.Rename, e.From, file, isDir)
		s.act.NewPath = s.add(e.Place, victim)
		return r.play(s) == 0
	}
	if !rename(file, victim) && !rename(nil, nil) {
		r.remove(e.From, nil, isDir)
		r.create(e.Place, file, isDir)
	}
}

// departed returns the node of a file that has lost a name, if the kernel has it and may be told to remove it.
func (r *reporter) departed(file tree.Sighting) *tree.Node {
	m := r.m
	m.mu.Lock()
	in, isWatched := m.watched[file.ID.Ino]
	if !isWatched {
		in = m.inodes[file.ID.Ino]
	}
	m.mu.Unlock()
	switch {
	case in == nil || in.node.Sighting().ID != file.ID:
		return nil
	case file.Mode.IsRegular():
		return in.node
	case !file.Mode.IsDir() || !m.follower.Follows(in.node):
		return nil
	}
	// The kernel never again lets a folder be used that it has seen removed, and this one may only have moved.
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	if attr, err := in.node.Attr(ctx); err != nil || attr.NLink > 0 {
		return nil
	}
	return in.node
}

// actOnEither acts on file, and on a phantom if that fails or file is nil.
func (r *reporter) actOnEither(call actor.Call, at notify.Place, file *tree.Node, isDir bool) unix.Errno {
	if file != nil && r.play(r.newScript(call, at, file, isDir)) == 0 {
		return 0
	}
	errno := r.play(r.newScript(call, at, nil, isDir))
	if errno != 0 {
		r.m.opts.Log.Debug("cannot report a change", "name", at.Name, "call", call, "err", errno)
	}
	return errno
}

// play has the actor make one call. One that has been killed is replaced.
func (r *reporter) play(s *script) unix.Errno {
	if s.isAstray {
		return unix.ENOENT
	}
	r.m.outwaitEntries(s.operands)
	r.script.Store(s)
	defer r.script.Store(nil)
	for range 2 {
		if r.actor == nil {
			if err := r.startActor(); err != nil {
				r.m.opts.Log.Warn("cannot report a change to watchers", "err", err)
				break
			}
		}
		errno, err := r.actor.Do(s.act)
		if err == nil {
			return errno
		}
		r.m.opts.Log.Warn("starting the process that reports changes again", "err", err)
		r.stopActor()
	}
	return unix.ECHILD
}
