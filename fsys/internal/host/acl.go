//go:build linux

package host

import (
	"encoding/binary"

	"github.com/hugelgupf/p9/p9"
)

// An ACL as an xattr is a version, and then entries of a tag, permissions and an ID.
const (
	aclHeader = 4
	aclEntry  = 8

	aclOwner = 0x01
	aclGroup = 0x04
	aclMask  = 0x10
	aclOther = 0x20
)

// withinDefaultACL takes from the mode of a new entry of the folder fd what the
// folder's default ACL, if it has one, does not allow.
func (fd FD) withinDefaultACL(mode p9.FileMode) p9.FileMode {
	acl, err := fd.GetXattr("system.posix_acl_default")
	if err != nil || len(acl) <= aclHeader || mode.IsSymlink() {
		return mode
	}
	allowed := map[uint16]p9.FileMode{}
	for e := acl[aclHeader:]; len(e) >= aclEntry; e = e[aclEntry:] {
		allowed[binary.LittleEndian.Uint16(e)] = p9.FileMode(binary.LittleEndian.Uint16(e[2:]) & 7)
	}
	group, masked := allowed[aclMask]
	if !masked {
		group = allowed[aclGroup]
	}
	return mode &^ (0o777 &^ (allowed[aclOwner]<<6 | group<<3 | allowed[aclOther]))
}
