//go:build linux

package mounts

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// ErrBusy means that something uses a mount.
var ErrBusy = errors.New("it is in use")

// Unmount takes a FUSE mount away. If lazy, those that use it keep it until they let go.
func Unmount(dir string, lazy bool) error {
	flags := unix.UMOUNT_NOFOLLOW
	args := []string{"-u", "--", dir}
	if lazy {
		flags |= unix.MNT_DETACH
		args[0] = "-uz"
	}
	err := unix.Unmount(dir, flags)
	if errors.Is(err, unix.EBUSY) {
		return ErrBusy
	} else if !errors.Is(err, unix.EPERM) {
		return err
	}
	out, err := exec.Command("fusermount3", args...).CombinedOutput()
	switch {
	case err == nil:
		return nil
	case strings.Contains(strings.ToLower(string(out)), unix.EBUSY.Error()): // it sets no locale
		return ErrBusy
	case len(out) > 0:
		return errors.New(strings.TrimSpace(string(out)))
	}
	return err
}

// Users describes what keeps the mount on dir busy: the mounts inside it, and
// the processes that this user may look at.
func Users(dir string) []string {
	var users []string
	all, _ := List() // then there is less to say
	for _, m := range all {
		if m.Dir != dir && Within(m.Dir, dir) {
			users = append(users, fmt.Sprintf("%s is mounted on %s", m.Source, m.Dir))
		}
	}
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, process := range processes {
		pid := filepath.Base(process)
		if use := firstUse(process, dir); use != "" && pid != fmt.Sprint(os.Getpid()) {
			name, _ := os.ReadFile(process + "/comm") // it may have ended since
			users = append(users, fmt.Sprintf("%s (process %s) %s", strings.TrimSpace(string(name)), pid, use))
		}
	}
	return users
}

// firstUse says how the process with this folder in /proc uses dir, or returns "".
func firstUse(process, dir string) string {
	for _, kind := range []struct{ links, use string }{
		{"cwd", "works in %s"},
		{"root", "has %s as its root"},
		{"exe", "runs %s"},
		{"fd/*", "has %s open"},
		{"map_files/*", "has %s mapped"},
	} {
		links, _ := filepath.Glob(process + "/" + kind.links)
		for _, link := range links {
			if file, err := os.Readlink(link); err == nil && Within(file, dir) {
				return fmt.Sprintf(kind.use, file)
			}
		}
	}
	return ""
}
