package main

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// exportPath returns the one name of a directory, however it was reached.
func exportPath(dir string) (string, error) {
	// Opening it follows links before "..", as every other program would.
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(fd)
		// One that cannot be listed still leads to the files in it, if it can be searched.
		err = unix.Fstatat(fd, ".", new(unix.Stat_t), 0)
	}
	if err != nil { // lbfs rsync reads these words, up to the semicolon
		return "", fmt.Errorf("cannot serve %q: %w; name a directory that this user can read", dir, err)
	}
	return os.Readlink(fmt.Sprintf("/proc/self/fd/%d", fd))
}

// defaultStateDir returns the state folder for a directory that exportPath has
// named. It does not make the folder.
func defaultStateDir(export string) (string, error) {
	home := stateHome()
	if home == "" {
		return "", usageErrorf("there is no home folder to keep the state in; set $HOME or pass --state")
	}
	return filepath.Join(home, folderName(filepath.Base(export), export)), nil
}
