//go:build linux

// Forward joins a guest's TCP connection, which QEMU gives it as standard
// input, to the address that is its argument.
package main

import (
	"io"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// QEMU holds back a segment until the one before is acknowledged, which would
// add 40 ms to each long request. So this reader acknowledges at once.
type eager struct{}

func (eager) Read(p []byte) (int, error) {
	n, err := os.Stdin.Read(p)
	_ = unix.SetsockoptInt(unix.Stdin, unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1) // newer versions give a unix socket
	return n, err
}

func main() {
	server, err := net.Dial("tcp", os.Args[1])
	if err != nil {
		os.Exit(1) // silently: standard error is the connection too
	}
	_ = unix.SetsockoptInt(unix.Stdout, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
	go func() {
		_, _ = io.Copy(server, eager{})
		os.Exit(0)
	}()
	_, _ = io.Copy(os.Stdout, struct{ io.Reader }{server})
}
