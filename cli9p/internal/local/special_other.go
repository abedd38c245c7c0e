//go:build !linux

package local

import (
	"errors"
	"os"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// This system's device numbers mean nothing to a server.
const hasDevices = false

// unread is how a folder is opened to name its entries. Here it must be readable.
const unread = os.O_RDONLY

// Only Linux can make special files and reach extended attributes without leaving a folder.

func mknod(Dir, string, *record.Attr) error           { return errors.ErrUnsupported }
func withPath(Dir, string, func(string) error) error  { return errors.ErrUnsupported }
func readXattrs(string, bool) ([]record.Xattr, error) { return nil, errors.ErrUnsupported }
func writeXattr(string, record.Xattr, bool) error     { return errors.ErrUnsupported }
