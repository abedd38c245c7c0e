//go:build linux

package fusefs

// lbfs pin and lbfs unpin reach a mount by reading attributes, which takes no lock
// in the kernel, and works on a mount that is read-only. The value is why it failed, or empty.

import (
	"context"
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

const (
	pinXattr   = "system.lbfs.pin"    // of what is to be pinned
	unpinXattr = "system.lbfs.unpin." // of the root, and followed by a pin's ID, since its path may lead nowhere
)

// PinID returns what the pin on a path is known by.
func PinID(path string) string { return fmt.Sprintf("%016x", xxhash.Sum64String(path)) }

func (m *Mount) isPinRequest(in *fuse.InHeader, name string) bool {
	return (name == pinXattr || strings.HasPrefix(name, unpinXattr)) && (in.Uid == m.ids.localUID || in.Uid == 0)
}

func (m *Mount) servePin(ctx context.Context, n *tree.Node, name string, dest []byte) (uint32, fuse.Status) {
	var err error
	if name == pinXattr {
		err = m.tree.Pin(ctx, n.Path())
	}
	for _, pin := range m.tree.Pins() {
		if name == unpinXattr+PinID(pin.Path) {
			err = m.tree.Unpin(pin.Path)
		}
	}
	switch {
	case ctx.Err() != nil:
		return 0, fuse.EINTR
	case err != nil:
		return fit(dest, []byte(err.Error()))
	}
	return 0, fuse.OK
}
