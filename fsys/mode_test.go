//go:build linux

package fsys_test

import (
	"encoding/binary"
	"os"
	"slices"
	"testing"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

const (
	defaultACL = "system.posix_acl_default"
	accessACL  = "system.posix_acl_access"
)

// acl encodes pairs of a tag and its permissions. A named user is number 1234.
func acl(pairs ...uint16) []byte {
	b := []byte{2, 0, 0, 0}
	for pair := range slices.Chunk(pairs, 2) {
		b = binary.LittleEndian.AppendUint16(b, pair[0])
		b = binary.LittleEndian.AppendUint16(b, pair[1])
		b = binary.LittleEndian.AppendUint32(b, 1234)
	}
	return b
}

func (r *rig) mode(name string) p9.FileMode {
	r.Helper()
	var st unix.Stat_t
	must(r, unix.Lstat(r.path(name), &st))
	return p9.FileMode(st.Mode).Permissions()
}

func TestADefaultACLLimitsTheModeOfWhatIsMade(t *testing.T) {
	t.Parallel()
	const owner, user, group, mask, other = 0x01, 0x02, 0x04, 0x10, 0x20
	for name, list := range map[string][]byte{
		"nothing for others":   acl(owner, 7, group, 7, other, 0),
		"as the usual umask":   acl(owner, 7, group, 5, other, 5),
		"a user and a mask":    acl(owner, 7, user, 7, group, 0, mask, 6, other, 0),
		"everything for all":   acl(owner, 7, group, 7, other, 7),
		"reading for an owner": acl(owner, 5, group, 0, other, 0),
	} {
		t.Run(name, func(t *testing.T) {
			r := serve(t, fsys.Options{})
			if err := unix.Setxattr(r.dir, defaultACL, list, 0); err != nil {
				t.Skip("no ACLs:", err)
			}
			must(t, os.WriteFile(r.path("local"), nil, 0o666))
			must(t, os.Mkdir(r.path("local folder"), 0o777))

			c, root := r.client(1), r.attach(srv.Peer{})
			c.ok(&record.Make{Name: "made", Mode: p9.ModeRegular | 0o666}, &record.Make{Name: "made folder", Mode: p9.ModeDirectory | 0o777})
			c.ok(upload(&record.CommitTmp{File: at("committed"), Create: 0o666}, 0, []byte("text"))...)
			f, _, _, err := root.Create("plain", p9.WriteOnly, 0o666, p9.NoUID, p9.NoGID)
			must(t, err)
			must(t, f.Close())
			_, err = root.Mkdir("plain folder", 0o777, p9.NoUID, p9.NoGID)
			must(t, err)
			for made, like := range map[string]string{
				"made": "local", "committed": "local", "plain": "local", "made folder": "local folder", "plain folder": "local folder",
			} {
				if r.mode(made) != r.mode(like) {
					t.Errorf("%s has the mode %o, want %o", made, uint32(r.mode(made)), uint32(r.mode(like)))
				}
			}
		})
	}
}

func TestXattrsIncludeBothACLs(t *testing.T) {
	r := serve(t, fsys.Options{})
	for _, name := range []string{accessACL, defaultACL} {
		if err := unix.Setxattr(r.dir, name, acl(0x01, 7, 0x02, 7, 0x04, 0, 0x10, 7, 0x20, 0), 0); err != nil {
			t.Skip("no ACLs:", err)
		}
		all := new(record.Xattrs)
		r.client(1).ok(all)
		if !slices.ContainsFunc(all.Reply, func(x record.Xattr) bool { return x.Name == name }) {
			t.Errorf("%s is not among %v", name, all.Reply)
		}
	}
}
