//go:build linux

package fusefs

// The actor's requests change nothing, and never reach the server. It is told what
// makes its call succeed, such as that a removed name is still there. The kernel
// may cache none of that, so any other program asks again and is told the truth.

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/lbfs9p/lbfs/cli9p/internal/notify"
	"github.com/lbfs9p/lbfs/cli9p/internal/notify/actor"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

// actorsHandle is that of whatever the actor opens. No program is given it.
const actorsHandle = 0

// A script is one act, and the answers that it needs. It does not change once it is played.
type script struct {
	root     *tree.Node
	act      actor.Act
	entries  map[notify.Place]*tree.Node // any other name is absent
	operands []notify.Place
	subject  *tree.Node // what is acted on, or made
	phantom  *tree.Node // or nil
	isAstray bool       // a folder is not known to be below the root
}

// newScript returns the script for a call about file, or if that is nil, a phantom.
func (r *reporter) newScript(call actor.Call, at notify.Place, file *tree.Node, isDir bool) *script {
	s := &script{root: r.m.tree.Root, act: actor.Act{Call: call}, entries: map[notify.Place]*tree.Node{}, subject: file}
	if file == nil {
		s.phantom = r.m.tree.Phantom(isDir)
		s.subject = s.phantom
	}
	if call == actor.MakeFile || call == actor.MakeFolder {
		s.act.Path = s.add(at, nil)
	} else {
		s.act.Path = s.add(at, s.subject)
	}
	return s
}

// add has an operand lead to file, which may be nil, and returns its path.
func (s *script) add(at notify.Place, file *tree.Node) (names []string) {
	path, ok := notify.Path(at)
	s.isAstray = s.isAstray || !ok || path[0].Dir != s.root
	for i, p := range path {
		names = append(names, p.Name)
		if p != at {
			s.entries[p] = path[i+1].Dir
		}
	}
	s.entries[at] = file
	s.operands = append(s.operands, at)
	return names
}

// scripted answers the actor's requests, and passes on all others.
type scripted struct {
	fuse.RawFileSystem
	*reporter
}

func (s scripted) isActor(in *fuse.InHeader) bool { return in.Pid != 0 && in.Pid == s.pid.Load() }

// answer describes a node as an entry that the kernel must ask about again.
func (s scripted) answer(sc *script, in *fuse.InHeader, n *tree.Node, out *fuse.EntryOut) fuse.Status {
	if n == nil {
		return fuse.ENOENT
	}
	s.m.fillEntry(in.NodeId, "", n, out)
	sc.ownPhantom(in, n, &out.Attr)
	return fuse.OK
}

// ownPhantom lets the actor do anything to a phantom, however the mount shows owners and modes.
func (sc *script) ownPhantom(in *fuse.InHeader, n *tree.Node, out *fuse.Attr) {
	if sc != nil && n == sc.phantom {
		out.Owner = in.Owner
		out.Mode |= 0o600
		out.Nlink = 1
	}
}

func (s scripted) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if !s.isActor(in) {
		return s.RawFileSystem.Lookup(cancel, in, name, out)
	}
	sc := s.script.Load()
	if sc == nil {
		return fuse.EIO
	}
	return s.answer(sc, in, sc.entries[notify.Place{Dir: s.m.node(in.NodeId), Name: name}], out)
}

func (s scripted) make(in *fuse.InHeader, out *fuse.EntryOut) fuse.Status {
	sc := s.script.Load()
	if sc == nil {
		return fuse.EIO
	}
	return s.answer(sc, in, sc.subject, out)
}

func (s scripted) describe(in *fuse.InHeader, out *fuse.AttrOut) fuse.Status {
	ino := s.m.inode(in.NodeId)
	s.m.fillAttr(ino, out)
	out.SetTimeout(0) // a program's own request may have more to do, such as to drop old pages
	s.script.Load().ownPhantom(in, ino.node, &out.Attr)
	return fuse.OK
}

func (s scripted) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if s.isActor(&in.InHeader) {
		return s.describe(&in.InHeader, out)
	}
	return s.RawFileSystem.GetAttr(cancel, in, out)
}

func (s scripted) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	if s.isActor(&in.InHeader) {
		return s.describe(&in.InHeader, out)
	}
	return s.RawFileSystem.SetAttr(cancel, in, out)
}

func (s scripted) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	if s.isActor(&in.InHeader) {
		return s.make(&in.InHeader, out)
	}
	return s.RawFileSystem.Mknod(cancel, in, name, out)
}

func (s scripted) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	if s.isActor(&in.InHeader) {
		return s.make(&in.InHeader, out)
	}
	return s.RawFileSystem.Mkdir(cancel, in, name, out)
}

func (s scripted) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if s.isActor(in) {
		return fuse.OK
	}
	return s.RawFileSystem.Unlink(cancel, in, name)
}

func (s scripted) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if s.isActor(in) {
		return fuse.OK
	}
	return s.RawFileSystem.Rmdir(cancel, in, name)
}

func (s scripted) Rename(cancel <-chan struct{}, in *fuse.RenameIn, old, newName string) fuse.Status {
	if s.isActor(&in.InHeader) {
		return fuse.OK
	}
	return s.RawFileSystem.Rename(cancel, in, old, newName)
}

func (s scripted) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if s.isActor(&in.InHeader) {
		*out = fuse.OpenOut{Fh: actorsHandle, OpenFlags: fuse.FOPEN_KEEP_CACHE}
		return fuse.OK
	}
	return s.RawFileSystem.Open(cancel, in, out)
}

func (s scripted) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if in.Fh == actorsHandle {
		return fuse.OK
	}
	return s.RawFileSystem.Flush(cancel, in)
}

func (s scripted) Release(cancel <-chan struct{}, in *fuse.ReleaseIn) {
	if in.Fh != actorsHandle {
		s.RawFileSystem.Release(cancel, in)
	}
}

func (s scripted) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	switch {
	case !s.isActor(in):
		return s.RawFileSystem.GetXAttr(cancel, in, name, dest)
	case name == actor.ProofXattr && in.NodeId == fuse.FUSE_ROOT_ID:
		return 0, fuse.OK
	}
	return 0, fuse.ENOATTR
}

// SetXAttr may come from a security module that takes the file to have changed.
func (s scripted) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if s.isActor(&in.InHeader) {
		return fuse.OK
	}
	return s.RawFileSystem.SetXAttr(cancel, in, name, value)
}

func (s scripted) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if s.isActor(in) {
		return fuse.OK
	}
	return s.RawFileSystem.RemoveXAttr(cancel, in, name)
}
