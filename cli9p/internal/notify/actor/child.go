//go:build linux

package actor

// The child's side. Its calls would do real harm on any other file system, so it
// makes them only through descriptors that it has shown to be of its own mount.
// It keeps none between acts, since they would make the mount busy.

import (
	"encoding/gob"
	"errors"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

const (
	childName     = "lbfs-notify"
	childVariable = "LBFS_NOTIFY_CHILD"
	resultsFD     = 3
)

// During init, the goroutine stays on the thread whose number is the process's.
func init() {
	if os.Getenv(childVariable) == "" || len(os.Args) != 2 || os.Args[0] != childName {
		return
	}
	_ = os.WriteFile("/proc/self/comm", []byte(childName), 0) // ps would show "exe"
	acts := gob.NewDecoder(os.Stdin)
	results := gob.NewEncoder(os.NewFile(resultsFD, "results"))
	for {
		var act Act
		if acts.Decode(&act) != nil {
			os.Exit(0)
		}
		errno, _ := errors.AsType[unix.Errno](perform(os.Args[1], act))
		if results.Encode(errno) != nil {
			os.Exit(0)
		}
	}
}

func perform(mountPoint string, act Act) error {
	root, err := unix.Open(mountPoint, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer unix.Close(root)
	if _, err := unix.Getxattr(pathOf(root), ProofXattr, nil); err != nil {
		return err
	}
	folders, name := split(act.Path)
	dir, err := walk(root, folders...)
	if err != nil {
		return err
	}
	defer unix.Close(dir)

	switch act.Call {
	case MakeFile:
		return unix.Mknodat(dir, name, unix.S_IFREG, 0)
	case MakeFolder:
		return unix.Mkdirat(dir, name, 0)
	case RemoveFile:
		return unix.Unlinkat(dir, name, 0)
	case RemoveFolder:
		return unix.Unlinkat(dir, name, unix.AT_REMOVEDIR)
	}

	// A rename needs this too: the kernel cannot bring a folder back to its old name while it holds the locks for one.
	file, err := walk(dir, name)
	if err != nil {
		return err
	}
	defer unix.Close(file)
	now := unix.Timespec{Nsec: unix.UTIME_NOW}
	switch act.Call {
	case SetMTime:
		return unix.UtimesNano(pathOf(file), []unix.Timespec{{Nsec: unix.UTIME_OMIT}, now})
	case SetTimes:
		return unix.UtimesNano(pathOf(file), []unix.Timespec{now, now})
	case OpenToWrite:
		opened, err := unix.Open(pathOf(file), unix.O_WRONLY|unix.O_NONBLOCK, 0)
		if err != nil {
			return err
		}
		return unix.Close(opened)
	}

	folders, newName := split(act.NewPath)
	newDir, err := walk(root, folders...)
	if err != nil {
		return err
	}
	defer unix.Close(newDir)
	return unix.Renameat(dir, name, newDir, newName)
}

func split(path []string) (folders []string, name string) {
	return path[:len(path)-1], path[len(path)-1]
}

func pathOf(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// walk opens a path with O_PATH. It follows no link, and enters nothing that is mounted on the way.
func walk(from int, names ...string) (fd int, err error) {
	fd, err = unix.Dup(from)
	if err != nil {
		return -1, err
	}
	for _, name := range names {
		next, err := unix.Openat(fd, name, unix.O_PATH|unix.O_NOFOLLOW, 0)
		unix.Close(fd)
		if err != nil {
			return -1, err
		}
		fd = next
		if !areOnOneMount(from, fd) {
			unix.Close(fd)
			return -1, unix.EXDEV
		}
	}
	return fd, nil
}

// areOnOneMount also requires that b is no symbolic link.
func areOnOneMount(a, b int) bool {
	const flags = unix.AT_EMPTY_PATH | unix.AT_STATX_DONT_SYNC
	var statA, statB unix.Statx_t
	if unix.Statx(a, "", flags, unix.STATX_TYPE, &statA) != nil || unix.Statx(b, "", flags, unix.STATX_TYPE, &statB) != nil {
		return false
	}
	return statA.Dev_major == statB.Dev_major && statA.Dev_minor == statB.Dev_minor && statB.Mode&unix.S_IFMT != unix.S_IFLNK
}
