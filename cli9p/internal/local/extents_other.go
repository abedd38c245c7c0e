//go:build !linux && !darwin && !freebsd

package local

import (
	"os"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Extents returns all of f's first size bytes, since holes cannot be found here.
func Extents(_ *os.File, size int64) []record.Range {
	return record.Extend(nil, record.Range{Len: size})
}
