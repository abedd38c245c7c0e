package main

import (
	"fmt"

	"golang.org/x/sys/unix"
)

func discardUnsent(mountpoint, id string) error {
	if err := unix.Setxattr(mountpoint, "system.lbfs.discard", []byte(id), 0); err != nil {
		return fmt.Errorf("drop %s: %w", id, err)
	}
	return nil
}
