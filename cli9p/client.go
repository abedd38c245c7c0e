// Package cli9p is a client for lbfs servers, and for plain 9P2000.L ones.
//
// A [Client] works on files by name. Names have slashes and start at the root
// of the attached tree, with or without a leading slash; ".." is taken away by
// the text alone and stops at the root. A server follows no symbolic links, so
// the client does, as long as they stay within that tree.
//
// A write takes effect whole or not at all, is durable when it returns, and
// sends only what the server lacks. A lost connection is made again, and a
// change that was under way takes effect once. A plain server gives none of
// these promises.
//
// Errors about a file are of type [*fs.PathError]. They match [fs.ErrNotExist],
// [fs.ErrExist] and [fs.ErrPermission] under [errors.Is], and the server's
// exact reason as a linux.Errno of github.com/hugelgupf/p9.
//
// A Client keeps no cache.
package cli9p

import (
	"context"
	"strings"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Client is a connection to one tree on a server. It is safe for concurrent
// use, and its calls share the link without waiting for each other.
type Client struct {
	session *session.Session
	aname   string
	service bool // aname is that of the server's files about the connection
}

// Dial connects to addr, which is [user@]host:/dir for ssh, tls!host!port,
// tcp!host!port, host:port, unix!path or vsock!cid!port. Several tls! or tcp!
// addresses with commas between them name a server and its standbys. ctx bounds
// only the connecting.
func Dial(ctx context.Context, addr string, o Options) (*Client, error) {
	c := &Client{aname: o.Aname}
	if subtree, ok := strings.CutPrefix(o.Aname+"/", record.Aname+"/"); ok {
		c.service, o.Aname = true, strings.TrimSuffix(subtree, "/")
	}
	var err error
	if c.session, err = session.Open(ctx, session.Config{Addr: addr, Options: session.Options(o)}); err != nil {
		return nil, err
	}
	return c, nil
}

// Close ends the connection. Calls that are under way fail.
func (c *Client) Close() error {
	c.session.Close()
	return nil
}

// Traffic returns the bytes that have crossed the link since Dial, after
// compression and without those of TCP, TLS or ssh.
func (c *Client) Traffic() (sent, received int64) {
	return c.session.Counters.WireSent.Load(), c.session.Counters.WireReceived.Load()
}
