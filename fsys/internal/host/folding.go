//go:build linux

package host

import "golang.org/x/sys/unix"

// A folding puts all files of the root's device into the root's volume.
//
// GlusterFS draws all 64 bits of an inode number at random. Unfolded, nearly each
// file would be a volume of its own, with a prefix that depends on the device's
// number and on the order of discovery, and so differs between two machines.
type folding struct {
	active bool
	dev    uint64 // the root's
	top    uint16 // of the root's inode number
}

// foldingOf leaves out the local file systems that are known to number their
// files in a few runs. Clients and plans have stored the IDs of those.
func foldingOf(root FD) (folding, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(int(root), &fs); err != nil {
		return folding{}, err
	}
	switch uint32(fs.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC:
		return folding{}, nil
	}
	var st unix.Stat_t
	err := unix.Fstat(int(root), &st)
	return folding{active: true, dev: st.Dev, top: uint16(st.Ino >> lowBits)}, err
}

// fold returns an inode number with the root's top bits, and what to add to the
// file's Gen. No two numbers give the same pair, and one that has those bits
// already, as the root's has, stays as it is.
func (f folding) fold(dev, ino uint64) (folded uint64, gen uint32) {
	if !f.active || dev != f.dev {
		return ino, 0
	}
	// Where the top bits number a few layers and the low ones count up in each,
	// the layers must land far apart. This is 2⁴⁸ over the golden ratio.
	const spread = 0x9e3779b97f4b
	difference := ino>>lowBits ^ uint64(f.top)
	return uint64(f.top)<<lowBits | (ino^difference*spread)&lowMask, uint32(difference)
}
