//go:build !linux

package main

func readMountStatus(string) ([]byte, error) {
	return nil, usageErrorf("there are lbfs mounts only on Linux; name the server with -a")
}

func discardUnsent(mountpoint, _ string) error {
	_, err := readMountStatus(mountpoint)
	return err
}

func (*globals) reachAsMount(string) {}

func currentMount() string { return "" }
