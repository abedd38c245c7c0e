//go:build linux

package host

import (
	"errors"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxSize is the largest size that the wire can carry.
const maxSize = 1 << 61

// Limits describes the file system of an open or held folder.
func Limits(dir FD) (record.LimitsReply, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(int(dir), &fs); err != nil {
		return record.LimitsReply{}, err
	}
	limits := record.LimitsReply{
		MaxSize: largestFile(dir), MaxName: int(fs.Namelen), ReadOnly: fs.Flags&unix.ST_RDONLY != 0, Unix: true,
	}
	switch uint32(fs.Type) {
	case unix.MSDOS_SUPER_MAGIC:
		limits.MaxSize = min(limits.MaxSize, 1<<32-1)
		limits.Unix = false
	case unix.EXFAT_SUPER_MAGIC:
		limits.Unix = false
	}
	var own unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_FSIZE, &own) == nil {
		limits.MaxSize = int64(min(uint64(limits.MaxSize), own.Cur))
	}
	_, err := unix.Getxattr(dir.Proc(), "user.lbfs", nil)
	limits.Xattrs = !errors.Is(err, unix.EOPNOTSUPP)
	limits.Chown = limits.Unix && mayChown()
	return limits, nil
}

// largestFile finds how far a file in dir may be sought, which is how large it
// may be. The file that it tries has no name, and leaves no trace.
func largestFile(dir FD) int64 {
	fd, err := open(dir, ".", unix.O_TMPFILE|unix.O_WRONLY, 0)
	if err != nil {
		return maxSize
	}
	defer fd.Close()
	fits, fails := int64(0), int64(maxSize+1)
	for fails-fits > 1 {
		middle := fits + (fails-fits)/2
		if _, err := unix.Seek(int(fd), middle, unix.SEEK_SET); err == nil {
			fits = middle
		} else {
			fails = middle
		}
	}
	return fits
}

// mayChown reports whether the process has CAP_CHOWN over all users.
var mayChown = sync.OnceValue(func() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	if err != nil || sets[0].Effective&(1<<unix.CAP_CHOWN) == 0 {
		return false
	}
	users, err := os.ReadFile("/proc/self/uid_map")
	return err != nil || strings.Contains(string(users), "4294967295")
})

// Free returns the bytes that the server may still write on fd's file system, and its size.
func (fd FD) Free() (free, size int64) {
	var fs unix.Statfs_t
	if unix.Fstatfs(int(fd), &fs) != nil || fs.Blocks == 0 { // it does not say
		return maxSize, maxSize
	}
	unit := uint64(max(1, fs.Frsize))
	bytes := func(blocks uint64) int64 { return int64(min(blocks, maxSize/unit) * unit) }
	return bytes(fs.Bavail), bytes(fs.Blocks)
}

// SameDevice reports whether two files take their space from one file system.
func SameDevice(a, b FD) bool {
	var first, second unix.Stat_t
	return unix.Fstat(int(a), &first) == nil && unix.Fstat(int(b), &second) == nil && first.Dev == second.Dev
}
