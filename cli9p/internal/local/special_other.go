//go:build !linux

package local

import (
	"errors"
	"io/fs"
	"os"
)

// Mkfifo fails: only Linux can make a named pipe without leaving dir.
func Mkfifo(*os.Root, string) error { return errors.ErrUnsupported }

// Device fails: this system's device numbers mean nothing to the server.
func Device(fs.FileInfo) (uint64, bool) { return 0, false }
