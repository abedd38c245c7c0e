//go:build linux

package cache

import (
	"context"
	"path"

	"github.com/lbfs9p/lbfs/cli9p/internal/fusefs"
)

// A Pin is a tree that the cache keeps whole.
type Pin struct {
	ID   string `json:"id"`
	Path string `json:"path"` // starts with a slash

	// Of its regular files.
	Files        int64 `json:"files"`
	Bytes        int64 `json:"bytes"`
	MissingFiles int64 `json:"missing_files"` // that the cache lacks
	MissingBytes int64 `json:"missing_bytes"`

	Ready   bool   `json:"ready"`             // the cache has all of it, as the server last told of it
	Problem string `json:"problem,omitempty"` // what keeps it from that
}

func fromRoot(name string) string { return path.Clean("/" + name)[1:] }

// Pin fetches the file or the tree at a path from the export's root, and returns when
// the cache has all of it. From then on it is kept up to date and never dropped, also
// by later users of the cache folder. A tree that does not fit is refused.
func (c *Cache) Pin(ctx context.Context, path string) error { return c.tree.Pin(ctx, fromRoot(path)) }

// Unpin undoes a Pin.
func (c *Cache) Unpin(path string) error { return c.tree.Unpin(fromRoot(path)) }

func (c *Cache) pins() (pins []Pin) {
	for _, p := range c.tree.Pins() {
		pin := Pin{
			ID: fusefs.PinID(p.Path), Path: "/" + p.Path, Files: p.Files, Bytes: p.Bytes, MissingFiles: p.MissingFiles, MissingBytes: p.MissingBytes,
			Ready: p.Current && p.Problem == nil && p.MissingFiles == 0,
		}
		if p.Problem != nil {
			pin.Problem = p.Problem.Error()
		}
		pins = append(pins, pin)
	}
	return pins
}
