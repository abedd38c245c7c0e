package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/mounts"
)

// freeMountPoint returns the full path of dir, unless a FUSE mount is on it.
// Other kinds may be: autofs is, for an fstab line with x-systemd.automount.
func freeMountPoint(dir string) (string, error) {
	dir, top, err := mounts.At(dir)
	if err != nil || top == nil || top.Type != "fuse" && !strings.HasPrefix(top.Type, "fuse.") {
		return dir, err
	}
	if top.Type != mounts.Type {
		return "", withExit(exitBusy, fmt.Errorf("%s is already mounted on %s (%s); unmount it first", top.Source, dir, top.Type))
	}
	if _, err := askMount(dir); errors.Is(err, errDeadMount) {
		return "", fmt.Errorf("%s has a dead mount on it; clear it with: lbfs umount %[1]s", dir)
	}
	return "", withExit(exitBusy, fmt.Errorf("%s is already mounted on %s; take it away with: lbfs umount %[2]s", top.Source, dir))
}

// claimMountPoint keeps other lbfs processes from mounting on dir until release is called.
func claimMountPoint(dir string) (release func(), _ error) {
	f, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if errors.Is(err, os.ErrPermission) { // mounting will tell whether that matters
		return func() {}, nil
	} else if err != nil {
		return nil, fmt.Errorf("mount point %s: %w", dir, errors.Unwrap(err))
	}
	if errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		err = withExit(exitBusy, fmt.Errorf("%s is locked: another process is already mounting on it", dir))
	} else {
		_, err = freeMountPoint(dir)
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return func() { f.Close() }, nil
}

// checkNotHidden refuses a mount that would cover a file it needs. It would
// ask itself for that file, and wait for ever once the server was away.
func checkNotHidden(dir, what string, files ...string) error {
	for _, file := range files {
		if hides(dir, file) {
			return usageErrorf("a mount on %s would hide %s, %s; keep that outside the mount point", dir, what, file)
		}
	}
	return nil
}

// hides reports whether a mount on dir would cover file, or a link on the way to it.
func hides(dir, file string) bool {
	for ; file != filepath.Dir(file); file = filepath.Dir(file) {
		if resolved, err := mounts.Resolve(file); err == nil && mounts.Within(resolved, dir) {
			return true
		}
	}
	return false
}

// trimEnvironment takes out what would lead this process, or the programs
// that it runs, into the mount on dir or into whatever the working folder is.
func trimEnvironment(dir string) {
	path := slices.DeleteFunc(filepath.SplitList(os.Getenv("PATH")), func(folder string) bool {
		return !filepath.IsAbs(folder) || hides(dir, folder)
	})
	if len(path) == 0 {
		path = []string{systemPath}
	}
	os.Setenv("PATH", strings.Join(path, ":"))
	if temp := os.Getenv("TMPDIR"); !filepath.IsAbs(temp) || hides(dir, temp) {
		os.Unsetenv("TMPDIR")
	}
	for _, variable := range []string{"SSH_AUTH_SOCK", "SSH_ASKPASS"} {
		if file := os.Getenv(variable); strings.Contains(file, "/") {
			os.Setenv(variable, fullPath(file))
		}
	}
	os.Unsetenv("PWD")
	os.Unsetenv("OLDPWD")
}

// fullPath returns a path that names the same file from any working folder.
func fullPath(path string) string {
	if filepath.IsAbs(path) || path == "" {
		return path
	}
	folder, err := mounts.Resolve(filepath.Dir(path))
	if err != nil {
		return path
	}
	return filepath.Join(folder, filepath.Base(path))
}
