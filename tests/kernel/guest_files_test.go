//go:build linux

package kernel

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func fileSuite(t *testing.T, m mounted) {
	replace := func(dir string) error {
		return errors.Join(os.WriteFile(dir+"/new", []byte("another file"), 0o644), os.Rename(dir+"/new", dir+"/d/f"))
	}
	checks := map[string]func(*testing.T, mounted){
		"OddNames": oddNames, "ReadOnlyModeIsWritten": readOnlyModeIsWritten, "Errnos": errnos,
		"Times": times, "SharedMap": sharedMap, "SpecialFiles": specialFiles, "Statfs": statfs,
		"AppendIsNotDoubled": appendIsNotDoubled, "AppendBesideAWriter": appendBesideAWriter,
		"AppendsOfTwoClients": appendsOfTwoClients, "LocksOfTwoClients": locksOfTwoClients,
		"ReusedInodeNumber": reusedInodeNumber,
	}
	for name, change := range map[string]func(dir string) error{
		"Unlink":       func(dir string) error { return os.Remove(dir + "/d/f") },
		"Rename":       func(dir string) error { return os.Rename(dir+"/d/f", dir+"/g") },
		"Replace":      replace,
		"FolderRename": func(dir string) error { return os.Rename(dir+"/d", dir+"/e") },
	} {
		checks["OpenAfter"+name] = func(t *testing.T, m mounted) { staysUsable(t, func() error { return change(m.dir) }) }
		checks["OpenAfterAnothers"+name] = func(t *testing.T, m mounted) { staysUsable(t, func() error { return change(m.other) }) }
	}
	runEach(t, m, checks)
}

func staysUsable(t *testing.T, change func() error) {
	old := strings.Repeat("old ", 500) // enough for the trash to want it
	rig.WriteFile(t, "d/f", old)
	f := open(t, "d/f", os.O_RDWR, 0)
	check(t, change())

	_, err := f.WriteAt([]byte("new"), 4)
	check(t, errors.Join(err, f.Truncate(10), f.Chmod(0o600), f.Sync(), unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)))
	check(t, unix.Fsetxattr(int(f.Fd()), "user.note", []byte("value"), 0))
	value := make([]byte, 16)
	n, err := unix.Fgetxattr(int(f.Fd()), "user.note", value)
	check(t, err)
	equal(t, "xattr", string(value[:n]), "value")
	info, err := f.Stat()
	check(t, err)
	equal(t, "size", info.Size(), 10)
	equal(t, "mode", info.Mode(), 0o600)
	data, err := io.ReadAll(f)
	equal(t, "contents", string(data), "old new ol")
	check(t, errors.Join(err, f.Close()))
}

func oddNames(t *testing.T, m mounted) {
	var every []byte
	for b := 1; b < 256; b++ {
		if b != '/' {
			every = append(every, byte(b))
		}
	}
	names := []string{"ctl", "hashes", "#lbfs", "...", " ", "-rf", "a\nb", "\xff\xfe", `\`, "a (deleted)", "Ünï", strings.Repeat("n", 255), string(every)}
	slices.Sort(names)
	for _, name := range names {
		rig.WriteFile(t, name, name)
	}
	unix.Sync()
	entries, err := os.ReadDir(m.other)
	check(t, err)
	if !slices.EqualFunc(entries, names, func(e os.DirEntry, name string) bool { return e.Name() == name && e.Type().IsRegular() }) {
		t.Errorf("listed %q, want %q", entries, names)
	}
	for _, name := range names {
		holds(t, filepath.Join(m.other, name), name)
	}
	check(t, errors.Join(os.Remove("ctl"), os.Mkdir("ctl", 0o755), os.Rename("hashes", "ctl/hashes")))
	contains(t, "ctl/hashes", "hashes")
}

func readOnlyModeIsWritten(t *testing.T, m mounted) {
	f := open(t, "f", os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o444)
	write(t, f, "written, and cut")
	check(t, errors.Join(f.Truncate(7), unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)))
	check(t, errors.Join(f.Sync(), f.Close()))
	contains(t, m.other+"/f", "written")
	fails(t, "a second open", tryOpen("f", os.O_RDWR), unix.EACCES)
}

func errnos(t *testing.T, _ mounted) {
	rig.WriteFile(t, "full/file", "")
	check(t, errors.Join(os.Mkdir("empty", 0o755), unix.Setxattr("full/file", "user.a", []byte("b"), 0)))
	_, noAttr := unix.Getxattr("full/file", "user.none", nil)
	fails(t, "getxattr", noAttr, unix.ENODATA)
	fails(t, "removexattr", unix.Removexattr("full/file", "user.none"), unix.ENODATA)
	fails(t, "XATTR_CREATE", unix.Setxattr("full/file", "user.a", []byte("c"), unix.XATTR_CREATE), unix.EEXIST)
	fails(t, "XATTR_REPLACE", unix.Setxattr("full/file", "user.none", []byte("c"), unix.XATTR_REPLACE), unix.ENODATA)
	fails(t, "rmdir", unix.Rmdir("full"), unix.ENOTEMPTY)
	fails(t, "rename", unix.Rename("empty", "full"), unix.ENOTEMPTY)
	fails(t, "open", tryOpen("none", os.O_RDONLY), unix.ENOENT)
	fails(t, "O_EXCL", tryOpen("full/file", os.O_CREATE|os.O_EXCL), unix.EEXIST)
	fails(t, "a long name", tryOpen(strings.Repeat("n", 256), os.O_CREATE), unix.ENAMETOOLONG)
	fails(t, "below a file", tryOpen("full/file/ctl", os.O_RDONLY), unix.ENOTDIR)
}

// Linux's client rounds the times that it sets down to whole seconds.
func times(t *testing.T, m mounted) {
	f := open(t, "f", os.O_CREATE|os.O_WRONLY, 0o644)
	write(t, f, "written before the time is set, and closed after")
	when := time.Unix(5e9, 0)
	check(t, errors.Join(os.Chtimes("f", when, when), f.Sync(), f.Close()))
	for _, dir := range []string{m.dir, m.other} {
		info, err := os.Stat(dir + "/f")
		check(t, err)
		equal(t, "mtime", info.ModTime().UnixNano(), when.UnixNano())
	}
}

func sharedMap(t *testing.T, m mounted) {
	f := open(t, "f", os.O_CREATE|os.O_RDWR, 0o644)
	check(t, f.Truncate(5000))
	data, err := unix.Mmap(int(f.Fd()), 0, 5000, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if m.cache == "default" {
		fails(t, "mmap without a cache", err, unix.EINVAL)
		return
	}
	check(t, errors.Join(err, f.Close()))
	copy(data[4090:], "after close")
	check(t, errors.Join(unix.Msync(data, unix.MS_SYNC), unix.Munmap(data)))
	contains(t, m.other+"/f", string(make([]byte, 4090))+"after close"+string(make([]byte, 899)))
}

func specialFiles(t *testing.T, _ mounted) {
	rig.WriteFile(t, "f", "")
	fails(t, "setuid", unix.Chmod("f", 0o4755), unix.EPERM)
	fails(t, "setgid", unix.Chmod("f", 0o2755), unix.EPERM)
	check(t, errors.Join(unix.Chmod(".", 0o3775), unix.Mkfifo("fifo", 0o644)))
	fifo := open(t, "fifo", os.O_RDWR, 0) // the guest's own pipe
	write(t, fifo, "x")
	n, err := fifo.Read(make([]byte, 2))
	check(t, err)
	equal(t, "bytes from the FIFO", n, 1)
}

func statfs(t *testing.T, _ mounted) {
	var fs unix.Statfs_t
	check(t, unix.Statfs(".", &fs))
	if fs.Blocks == 0 || fs.Bavail > fs.Blocks || fs.Bsize == 0 || fs.Namelen != 255 {
		t.Errorf("statfs: %+v", fs)
	}
}

// The server's file system may give a removed file's number to the next.
func reusedInodeNumber(t *testing.T, m mounted) {
	for _, name := range []string{"a", "b", "c"} {
		rig.WriteFile(t, m.other+"/"+name, name+name)
		contains(t, name, name+name)
		check(t, os.Remove(m.other+"/"+name))
	}
}
