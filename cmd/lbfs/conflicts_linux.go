package main

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// readMountStatus returns the JSON in which a mount describes itself.
func readMountStatus(mountpoint string) ([]byte, error) {
	buf := make([]byte, 64<<10) // no attribute is longer
	n, err := unix.Getxattr(mountpoint, "system.lbfs.status", buf)
	if errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EOPNOTSUPP) {
		return nil, fmt.Errorf("%s is not the top folder of an lbfs mount", mountpoint)
	} else if err != nil {
		return nil, fmt.Errorf("ask the mount at %s: %w", mountpoint, err)
	}
	return buf[:n], nil
}

func discardUnsent(mountpoint, id string) error {
	if err := unix.Setxattr(mountpoint, "system.lbfs.discard", []byte(id), 0); err != nil {
		return fmt.Errorf("drop %s: %w", id, err)
	}
	return nil
}
