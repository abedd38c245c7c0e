//go:build linux

package fusefs

import (
	"context"
	"path"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

// Links say how symbolic links are shown. See cache.MountOptions.
type Links struct {
	Relative   bool
	Follow     bool
	ServerPath string
}

// withLinks returns what the kernel is to talk to.
func (m *Mount) withLinks() fuse.RawFileSystem {
	switch {
	case m.opts.Links.Follow:
		return &following{Mount: m, aliases: map[aliasKey]*inode{}, keys: map[uint64]aliasKey{}}
	case m.opts.Links.Relative:
		return relativeLinks{m}
	}
	return m
}

// fromRoot returns an absolute target as a path from the mount's root, if it is within the mount.
func (l Links) fromRoot(target string) (string, bool) {
	if !path.IsAbs(l.ServerPath) || !path.IsAbs(target) {
		return "", false
	}
	rest := target
	for want := range strings.FieldsFuncSeq(path.Clean(l.ServerPath), func(r rune) bool { return r == '/' }) {
		got := "."
		for got == "." {
			got, rest, _ = strings.Cut(strings.TrimLeft(rest, "/"), "/")
		}
		if got != want {
			return "", false
		}
	}
	return strings.TrimLeft(rest, "/"), true
}

// relativeLinks is a Mount whose absolute links to its own files work on this machine too.
type relativeLinks struct{ *Mount }

// Readlink implements fuse.RawFileSystem.
func (r relativeLinks) Readlink(cancel <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target, code := r.Mount.Readlink(cancel, in)
	rest, within := r.opts.Links.fromRoot(string(target))
	if !within {
		return target, code
	}
	var folders []string // from the root to the link
	dir, _ := r.node(in.NodeId).Place()
	for dir != nil && dir != r.tree.Root {
		var name string
		dir, name = dir.Place()
		folders = append([]string{name}, folders...)
	}
	if dir == nil { // it has been removed
		return target, code
	}
	for len(folders) > 0 {
		first, below, _ := strings.Cut(rest, "/")
		if first != folders[0] {
			break
		}
		folders = folders[1:]
		rest = strings.TrimLeft(below, "/")
	}
	relative := strings.Repeat("../", len(folders)) + rest
	if rest == "" {
		relative = path.Clean(relative)
	}
	return []byte(relative), code
}

func isLink(n *tree.Node) bool { return n.KnownAttr().Mode.IsSymlink() }

// resolve returns what a link in dir leads to. It fails with ENOENT for one that
// leaves the mount, since the server shows nothing there, and with ELOOP.
func (m *Mount) resolve(ctx context.Context, dir, link *tree.Node) (*tree.Node, error) {
	const maxLinks = 40
	at := link
	rest := ""
	for links := 0; ; {
		if isLink(at) {
			links++
			if links > maxLinks {
				return nil, linux.ELOOP
			}
			rest = strings.TrimSuffix(at.KnownAttr().Target+"/"+rest, "/")
			at = dir
			if path.IsAbs(rest + "/") {
				var within bool
				rest, within = m.opts.Links.fromRoot(rest + "/")
				if !within {
					return nil, linux.ENOENT
				}
				at = m.tree.Root
			}
		}
		if rest == "" {
			return at, nil
		} else if !at.IsDir() {
			return nil, linux.ENOTDIR
		}
		dir = at
		var name string
		var err error
		name, rest, _ = strings.Cut(rest, "/")
		switch name {
		case "", ".":
		case "..":
			at, _ = dir.Place()
		default:
			at, err = dir.Lookup(ctx, name)
		}
		if err != nil {
			return nil, err
		} else if at == nil {
			return nil, linux.ENOENT
		}
	}
}
