package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// exportPath returns the one name of a directory, however it was reached.
func exportPath(dir string) (string, error) {
	// Opening it follows links before "..", as every other program would.
	f, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return "", fmt.Errorf("cannot serve %q: %w; name a directory that this user can read", dir, errors.Unwrap(err))
	}
	defer f.Close()
	return os.Readlink(fmt.Sprintf("/proc/self/fd/%d", f.Fd()))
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
