package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/cache"
)

// mountPatience is how long a mount may take to answer, which needs no server.
const mountPatience = 5 * time.Second

var (
	errDeadMount   = errors.New("its process has ended")
	errSilentMount = fmt.Errorf("its process does not answer within %v", mountPatience)
)

// readMountStatus returns the JSON in which a mount describes itself.
func readMountStatus(mountpoint string) ([]byte, error) {
	buf := make([]byte, 64<<10) // no attribute is longer
	var n int
	answered := make(chan error, 1)
	go func() {
		var err error
		n, err = unix.Getxattr(mountpoint, "system.lbfs.status", buf)
		answered <- err
	}()
	var err error
	select {
	case err = <-answered:
	case <-time.After(mountPatience):
		err = errSilentMount
	}
	switch {
	case errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EOPNOTSUPP):
		return nil, fmt.Errorf("%s is not the top folder of an lbfs mount", mountpoint)
	case errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED):
		return nil, fmt.Errorf("the mount at %s is dead: %w; clear it with: lbfs umount %[1]s", mountpoint, errDeadMount)
	case err != nil:
		return nil, fmt.Errorf("ask the mount at %s: %w", mountpoint, err)
	}
	return buf[:n], nil
}

// askMount returns how a mount stands.
func askMount(mountpoint string) (cache.Status, error) {
	var s cache.Status
	text, err := readMountStatus(mountpoint)
	if err != nil {
		return s, err
	}
	if err := json.Unmarshal(text, &s); err != nil {
		return s, fmt.Errorf("the status of the mount at %s: %w", mountpoint, err)
	}
	return s, nil
}
