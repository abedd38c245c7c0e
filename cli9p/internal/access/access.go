// Package access works out what Linux would let the server's user do with a
// file, from its mode and its POSIX access control lists.
package access

import (
	"encoding/binary"
	"slices"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Permission bits.
const (
	Exec  p9.FileMode = 1
	Write p9.FileMode = 2
	Read  p9.FileMode = 4
)

// The extended attributes that hold a file's list, and the one that a folder's new files inherit.
const (
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
)

// A User is the one whose rights the server has.
type User struct {
	UID    p9.UID
	Groups []p9.GID // the primary group first
}

// IsRoot reports whether modes do not bind u.
func (u *User) IsRoot() bool { return u.UID == 0 }

// Owns reports whether u may set a file's mode and times.
func (u *User) Owns(a *record.Attr) bool { return u.IsRoot() || a.UID == u.UID }

// IsIn reports whether u is a member of a group.
func (u *User) IsIn(group p9.GID) bool { return slices.Contains(u.Groups, group) }

// NeedsACL reports whether a file may have a list that has a say about u.
func (u *User) NeedsACL(a *record.Attr) bool { return a.HasXattrs && !u.Owns(a) }

// May reports whether u has all of those permissions on a file. acl is its AccessACL, or nil.
func (u *User) May(a *record.Attr, acl []byte, want p9.FileMode) bool {
	allows := func(perm p9.FileMode) bool { return perm&want == want }
	group := a.Mode >> 3 // with a list, it is the mask
	entries := parse(acl)
	switch {
	case u.IsRoot():
		return want&Exec == 0 || a.Mode.IsDir() || a.Mode&0o111 != 0
	case a.UID == u.UID:
		return allows(a.Mode >> 6)
	case len(entries) == 0 || group&7 == 0: // Linux passes over a list whose mask is empty
		entries = []entry{{tag: owningGroup, perm: 7}}
	}
	inGroup := false
	for _, e := range entries { // users come before groups
		switch {
		case e.tag == namedUser && p9.UID(e.id) == u.UID:
			return allows(e.perm & group)
		case e.tag == owningGroup && u.IsIn(a.GID) || e.tag == namedGroup && u.IsIn(p9.GID(e.id)):
			if allows(e.perm & group) {
				return true
			}
			inGroup = true
		}
	}
	return !inGroup && allows(a.Mode)
}

// MayUnlink reports whether a folder's sticky bit lets u take a name from a file in it.
func (u *User) MayUnlink(dir, file *record.Attr) bool {
	return dir.Mode&p9.Sticky == 0 || u.Owns(dir) || u.Owns(file)
}

// NewMode returns the mode of a file that is made with mode, in a folder whose
// DefaultACL is acl. Where there is such a list, it takes the place of the umask.
func NewMode(mode, umask p9.FileMode, acl []byte) p9.FileMode {
	entries := parse(acl)
	if len(entries) == 0 {
		return mode &^ (umask & 0o777)
	}
	var owner, group, others p9.FileMode
	for _, e := range entries { // the mask comes after the owning group
		switch e.tag {
		case owningUser:
			owner = e.perm
		case owningGroup, mask:
			group = e.perm
		case other:
			others = e.perm
		}
	}
	return mode &^ (0o777 &^ (owner<<6 | group<<3 | others))
}

type tag uint16

const (
	owningUser tag = 1 << iota
	namedUser
	owningGroup
	namedGroup
	mask
	other
)

type entry struct {
	tag  tag
	perm p9.FileMode
	id   uint32
}

// parse reads a list as the kernel gives it: a version, and eight bytes for each entry.
func parse(acl []byte) (entries []entry) {
	const version = 2
	le := binary.LittleEndian
	if len(acl)%8 != 4 || le.Uint32(acl) != version {
		return nil
	}
	for b := range slices.Chunk(acl[4:], 8) {
		entries = append(entries, entry{tag(le.Uint16(b)), p9.FileMode(le.Uint16(b[2:]) & 7), le.Uint32(b[4:])})
	}
	return entries
}
