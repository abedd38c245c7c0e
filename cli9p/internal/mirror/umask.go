package mirror

import (
	"context"
	"encoding/binary"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// An access list, as an extended attribute, is a version and then entries of a tag, rights and an ID.
const (
	defaultACL = "system.posix_acl_default"
	aclHeader  = 4
	aclEntry   = 8

	aclOwner = 0x01
	aclGroup = 0x04
	aclMask  = 0x10
	aclOther = 0x20
)

// UmaskIn returns the bits that new files go without in a folder with these
// extended attributes. A default access list takes the place of the umask.
func UmaskIn(xattrs []record.Xattr, umask p9.FileMode) p9.FileMode {
	for _, x := range xattrs {
		if x.Name != defaultACL || len(x.Value) <= aclHeader {
			continue
		}
		rights := map[uint16]p9.FileMode{}
		for e := x.Value[aclHeader:]; len(e) >= aclEntry; e = e[aclEntry:] {
			rights[binary.LittleEndian.Uint16(e)] = p9.FileMode(binary.LittleEndian.Uint16(e[2:]) & 7)
		}
		group, masked := rights[aclMask]
		if !masked {
			group = rights[aclGroup]
		}
		return 0o777 &^ (rights[aclOwner]<<6 | group<<3 | rights[aclOther])
	}
	return umask
}

// askUmask starts to find the umask for what is made in f, and returns a function that waits for it.
func (j *Job) askUmask(ctx context.Context, f *folder) func() p9.FileMode {
	found := make(chan p9.FileMode, 1)
	if j.Perms || !f.dst.Mode.IsDir() { // a new folder inherits the list
		found <- f.umask
	} else {
		dir := f.dst
		dir.HasXattrs = dir.HasXattrs || f.name == "" // a server does not say so of its root
		go func() {
			xattrs, _ := j.Dest.Xattrs(ctx, dir) // a file system without them has no such list
			found <- UmaskIn(xattrs, j.Umask)
		}()
	}
	return func() p9.FileMode { return <-found }
}
