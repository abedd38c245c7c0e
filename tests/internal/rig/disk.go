package rig

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// EXT4_IOC_SHUTDOWN, and its flag EXT4_GOING_FLAGS_NOLOGFLUSH.
const (
	shutDown   = 0x8004587d
	noLogFlush = 2
)

// A Disk is an ext4 file system in an image, whose power can be cut.
type Disk struct {
	Dir string // where it is mounted; it starts empty, and belongs to the Rig's user

	t      T
	image  string
	device uint64 // the loop device that it is mounted from, or zero
}

// Disk makes and mounts a file system of about size bytes, with more options
// for mkfs.ext4. The image is in memory if it can be, and takes only what is written.
func (r *Rig) Disk(size int64, options ...string) *Disk {
	r.t.Helper()
	Need(r.t, Root, "mkfs.ext4")
	image, err := os.CreateTemp("/dev/shm", "lbfs-disk-")
	if err != nil {
		image, err = os.CreateTemp(r.Dir, "disk-")
	}
	check(r.t, err)
	d := &Disk{Dir: r.Mkdir("disk"), t: r.t, image: image.Name()}
	r.t.Cleanup(func() {
		detach(d.Dir)
		_ = os.Remove(d.image)
	})
	check(r.t, errors.Join(image.Truncate(size), image.Close()))
	options = append([]string{"-q", "-F", "-b", "4096", "-I", "256", "-m", "0", "-E", "lazy_itable_init=0,lazy_journal_init=1"}, options...)
	r.As(os.Getuid()).Must("mkfs.ext4", append(options, d.image)...)
	if err := d.mount(); err != nil {
		Skip(r.t, "needs a loop device: %v", err)
	}
	check(r.t, os.Remove(filepath.Join(d.Dir, "lost+found")))
	r.Own(d.Dir)
	d.Sync()
	return d
}

// mount attaches the image to a loop device of its own, which goes when it is unmounted.
func (d *Disk) mount() error {
	image, err := os.OpenFile(d.image, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer image.Close()
	loop, err := attachLoop(image)
	if err != nil {
		return err
	}
	defer loop.Close()
	var st unix.Stat_t
	if err := unix.Fstat(int(loop.Fd()), &st); err != nil {
		return err
	}
	d.device = st.Rdev
	return unix.Mount(loop.Name(), d.Dir, "ext4", 0, "")
}

func attachLoop(image *os.File) (*os.File, error) {
	control, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer control.Close()
	for range 100 { // another process may take the free one first
		n, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return nil, err
		}
		loop, err := os.OpenFile(fmt.Sprint("/dev/loop", n), os.O_RDWR, 0)
		if err != nil {
			return nil, err
		}
		config := &unix.LoopConfig{Fd: uint32(image.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
		err = unix.IoctlLoopConfigure(int(loop.Fd()), config)
		if err == nil {
			return loop, nil
		}
		loop.Close()
		if !errors.Is(err, unix.EBUSY) {
			return nil, err
		}
	}
	return nil, unix.EBUSY
}

// open opens the disk's root, and ends the test if anything else is there.
func (d *Disk) open() *os.File {
	d.t.Helper()
	root, err := os.Open(d.Dir)
	check(d.t, err)
	var st unix.Stat_t
	if err := unix.Fstat(int(root.Fd()), &st); err != nil || d.device == 0 || st.Dev != d.device {
		root.Close()
		d.t.Fatalf("%s is not on the disk that was made for it", d.Dir)
	}
	return root
}

// Sync makes all that has been written to the disk durable.
func (d *Disk) Sync() {
	d.t.Helper()
	root := d.open()
	defer root.Close()
	check(d.t, unix.Syncfs(int(root.Fd())))
}

// Cut cuts the power: what is not yet in the image never gets there, and every
// call fails until Remount. Stop the processes that use the disk with
// [Process.Freeze] before, and kill them after.
func (d *Disk) Cut() {
	d.t.Helper()
	root := d.open()
	defer root.Close()
	check(d.t, unix.IoctlSetPointerInt(int(root.Fd()), shutDown, noLogFlush))
}

// Remount waits until nothing uses the disk, and mounts it again as after a boot.
func (d *Disk) Remount() {
	d.t.Helper()
	Eventually(d.t, d.Dir+" to be idle", func() bool { return unix.Unmount(d.Dir, 0) == nil })
	if d.isAttached() { // a copy of the mount in some namespace lives on, and may yet write to the image
		check(d.t, exec.Command("cp", "--sparse=always", d.image, d.image+".new").Run())
		check(d.t, os.Rename(d.image+".new", d.image))
	}
	d.device = 0
	check(d.t, d.mount())
}

// isAttached reports whether the last loop device still has the image.
func (d *Disk) isAttached() bool {
	backing, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/loop/backing_file", unix.Major(d.device), unix.Minor(d.device)))
	return string(backing) == d.image+"\n"
}

// Free returns the bytes that can still be written.
func (d *Disk) Free() int64 {
	d.t.Helper()
	var fs unix.Statfs_t
	check(d.t, unix.Statfs(d.Dir, &fs))
	return int64(fs.Bavail) * fs.Bsize
}

// Flushes returns a count that grows by one each time that the disk's cache is flushed.
func (d *Disk) Flushes() int {
	d.t.Helper()
	stat := ReadFile(d.t, fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(d.device), unix.Minor(d.device)))
	const column = 15
	fields := strings.Fields(string(stat))
	if len(fields) <= column {
		Skip(d.t, "needs a kernel that counts flushes")
	}
	n, err := strconv.Atoi(fields[column])
	check(d.t, err)
	return n
}

// Freeze stops the process with SIGSTOP, and waits until none of its threads runs.
func (p *Process) Freeze() {
	p.t.Helper()
	p.Signal(unix.SIGSTOP)
	Eventually(p.t, p.name+" to stop", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", p.PID()))
		for _, thread := range threads {
			stat, _ := os.ReadFile(thread)
			if end := bytes.LastIndexByte(stat, ')'); end >= 0 && !bytes.ContainsAny(stat[end+2:][:1], "TZX") {
				return false
			}
		}
		return true
	})
}
