//go:build unix

package main

import (
	"io/fs"
	"syscall"
)

// userUmask is read before any goroutine can make a file, since reading it means setting it.
var userUmask = func() fs.FileMode {
	mask := syscall.Umask(0)
	syscall.Umask(mask)
	return fs.FileMode(mask)
}()
