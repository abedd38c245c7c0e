//go:build !linux

package local

import (
	"errors"
	"os"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// This system's device numbers mean nothing to a server.
const hasDevices = false

// Only Linux can make special files and reach extended attributes without leaving a folder.

func mknod(*os.Root, string, *record.Attr) error          { return errors.ErrUnsupported }
func withPath(*os.Root, string, func(string) error) error { return errors.ErrUnsupported }
func readXattrs(string, bool) ([]record.Xattr, error)     { return nil, errors.ErrUnsupported }
func writeXattr(string, record.Xattr, bool) error         { return errors.ErrUnsupported }
