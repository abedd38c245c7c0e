//go:build linux

package fusefs

import (
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Owners say how owners and modes are shown. See cache.MountOptions.
type Owners struct {
	UIDs, GIDs map[uint32]uint32
	UID, GID   *uint32
	Umask      *uint32
}

// An idMap translates owners and modes between the server and the kernel. It never changes.
type idMap struct {
	localUID, localGID uint32 // of the mounting user
	users, groups      idTable
	umask              *uint32
}

// An idTable translates one kind of number. Those that it lacks stay as they are.
type idTable struct {
	toLocal  map[uint32]uint32
	toServer map[uint32]uint32
	fixed    *uint32 // shown for every file
}

func newIDMap(server record.HelloReply, o Owners) idMap {
	m := idMap{localUID: uint32(os.Geteuid()), localGID: uint32(os.Getegid()), umask: o.Umask}
	serverGID := m.localGID
	if len(server.Groups) > 0 {
		serverGID = uint32(server.Groups[0])
	}
	m.users = newIDTable(m.localUID, uint32(server.UID), o.UIDs, o.UID)
	m.groups = newIDTable(m.localGID, serverGID, o.GIDs, o.GID)
	return m
}

// newIDTable without toLocal makes the server's user appear as the mounting user, and the other way round.
func newIDTable(local, server uint32, toLocal map[uint32]uint32, fixed *uint32) idTable {
	if toLocal == nil {
		toLocal = map[uint32]uint32{server: local, local: server}
	}
	t := idTable{toLocal: toLocal, toServer: map[uint32]uint32{}, fixed: fixed}
	for theirs, ours := range toLocal {
		t.toServer[ours] = theirs
	}
	if fixed != nil { // cp -p gives a copy the owner that it saw
		t.toServer[*fixed] = server
	}
	return t
}

func translate(table map[uint32]uint32, id uint32) uint32 {
	if other, ok := table[id]; ok {
		return other
	}
	return id
}

func (t idTable) shown(id uint32) uint32 {
	if t.fixed != nil {
		return *t.fixed
	}
	return translate(t.toLocal, id)
}

// uid and gid return the server's number for one of this machine's.
func (m idMap) uid(id uint32) uint32 { return translate(m.users.toServer, id) }
func (m idMap) gid(id uint32) uint32 { return translate(m.groups.toServer, id) }

// show turns the server's owner and mode into those that programs see.
func (m idMap) show(a *fuse.Attr) {
	a.Uid = m.users.shown(a.Uid)
	a.Gid = m.groups.shown(a.Gid)
	if kind := a.Mode & unix.S_IFMT; m.umask != nil && kind != unix.S_IFLNK {
		a.Mode = kind | 0o777&^*m.umask
	}
}

// owner returns who is to own a file that the caller makes in a folder of that mode.
func (m idMap) owner(c fuse.Caller, dir p9.FileMode) (s record.Set) {
	if c.Uid != m.localUID && m.users.fixed == nil {
		s.HasUID = true
		s.UID = p9.UID(m.uid(c.Uid))
	}
	if c.Gid != m.localGID && m.groups.fixed == nil && dir&p9.Setgid == 0 {
		s.HasGID = true
		s.GID = p9.GID(m.gid(c.Gid))
	}
	return s
}
