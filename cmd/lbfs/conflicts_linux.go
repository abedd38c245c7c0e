package main

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/mounts"
)

func discardUnsent(mountpoint, id string) error {
	if err := unix.Setxattr(mountpoint, "system.lbfs.discard", []byte(id), 0); err != nil {
		return fmt.Errorf("drop %s: %w", id, err)
	}
	return nil
}

// currentMount returns the top of the lbfs mount that holds the working folder, or "".
func currentMount() string {
	here, err := mounts.Resolve(".")
	all, _ := mounts.List() // without the table, there is none
	for _, m := range slices.Backward(all) {
		if err == nil && m.Type == mounts.Type && mounts.Within(here, m.Dir) {
			return m.Dir
		}
	}
	return ""
}
