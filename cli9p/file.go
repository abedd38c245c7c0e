package cli9p

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func (c *Client) synthetic(path string) *files.Synthetic {
	return &files.Synthetic{Session: c.session, Aname: c.aname, Path: path}
}

// reachesLBFS reports whether the other end is an lbfs server or proxy.
func (c *Client) reachesLBFS(ctx context.Context) bool {
	conn, err := c.session.Conn(ctx)
	return err == nil && conn.Extended()
}

// find resolves a name, to a file of the tree or to one that the server makes up.
func (c *Client) find(ctx context.Context, name string, follow bool) (files.File, *files.Synthetic, error) {
	p := files.Clean(name)
	if c.service {
		return files.File{}, c.synthetic(p), nil
	}
	f, err := files.Resolve(ctx, c.session, p, follow)
	if dir, base := files.Split(p); errors.Is(err, linux.ENOTDIR) && (base == record.HashesFile || base == record.CtlFile) {
		if of, err := files.Resolve(ctx, c.session, dir, true); err == nil && of.Mode.IsRegular() && c.reachesLBFS(ctx) {
			return files.File{}, c.synthetic(of.Path + "/" + base), nil
		}
	}
	return f, nil, err
}

// Read copies a file to w. All its bytes are of one version, whatever other
// clients commit meanwhile. The name FILE/hashes gives FILE's chunks, as text.
func (c *Client) Read(ctx context.Context, name string, w io.Writer) error {
	f, made, err := c.find(ctx, name, true)
	if made != nil {
		err = made.Read(ctx, w)
	} else if err == nil {
		err = files.Read(ctx, c.session, f, w)
	}
	return pathError("read", name, err)
}

// ReadFile returns a file's contents.
func (c *Client) ReadFile(ctx context.Context, name string) ([]byte, error) {
	var b bytes.Buffer
	if err := c.Read(ctx, name, &b); err != nil {
		return nil, err
	}
	return b.Bytes(), nil
}

// Write replaces a file's contents with all that r yields, or makes the file
// with perm, to which no umask applies. Nothing changes if r fails. Input above
// 4 MiB passes through a temporary file.
//
// The name FILE/ctl takes the write protocol as text, and its answers are
// returned, also with an error. Any other file answers nothing.
func (c *Client) Write(ctx context.Context, name string, r io.Reader, perm fs.FileMode) (answers []byte, _ error) {
	f, made, err := c.find(ctx, name, true)
	if made != nil {
		answers, err = made.Write(ctx, r)
	} else if err == nil || errors.Is(err, linux.ENOENT) {
		err = files.Write(ctx, c.session, f, r, files.WireMode(perm))
	}
	return answers, pathError("write", name, err)
}

// WriteFile is Write from a slice.
func (c *Client) WriteFile(ctx context.Context, name string, data []byte, perm fs.FileMode) error {
	_, err := c.Write(ctx, name, bytes.NewReader(data), perm)
	return err
}
