package disk

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// MountName names the FUSE file system that shows snapshots.
const MountName = "lbfs-backup"

// SnapshotMounts returns the st_dev of each such file system. Without /proc it finds none.
func SnapshotMounts() map[uint64]bool {
	devices := map[uint64]bool{}
	table, _ := os.ReadFile("/proc/self/mountinfo")
	for line := range strings.Lines(string(table)) {
		var id, parent, major, minor uint32
		_, err := fmt.Sscanf(line, "%d %d %d:%d", &id, &parent, &major, &minor)
		if err == nil && strings.Contains(line, " - fuse."+MountName+" ") {
			devices[unix.Mkdev(major, minor)] = true
		}
	}
	return devices
}
