//go:build linux

package kernel

import (
	"net"
	"os"
	"strings"
	"testing"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	wire "github.com/lbfs9p/lbfs/lbfsproto"
)

// A client sends one plain 9P2000.L request at a time. It makes none of the
// checks that the kernel would make before it asks.
type client struct {
	t     testing.TB
	link  *wire.Link
	msize uint32
	last  wire.Fid
	reply *wire.Buffer // of the last reply, which is good until the next request
}

const root wire.Fid = 0

// Linux's generic flags, as they are on the wire.
const (
	oCreate = 0o100
	oExcl   = 0o200
	oTrunc  = 0o1000
	oAppend = 0o2000
)

func dial(t testing.TB, addr string, msize uint32) *client {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	check(t, err)
	c := &client{t: t, link: wire.NewLink(conn, wire.LinkOptions{Pool: true})}
	t.Cleanup(func() { c.link.Close() })
	c.msize = ask[*wire.Rversion](c, &wire.Tversion{MSize: msize, Version: wire.PlainVersion}).MSize
	c.link.SetMSize(c.msize)
	return c
}

// attach dials, and makes root the folder aname.
func attach(t testing.TB, addr, aname string) *client {
	t.Helper()
	c := dial(t, addr, 64<<10)
	c.do(attachTo(aname))
	return c
}

func attachTo(aname string) *wire.Tattach {
	return &wire.Tattach{Fid: root, Afid: wire.NoFid, Aname: aname, UID: p9.UID(os.Getuid())}
}

func (c *client) try(m wire.Message) (wire.Message, unix.Errno) {
	c.reply.Free()
	p, err := c.link.Pack(1, m)
	if err != nil {
		c.t.Fatal(err)
	}
	c.link.Queue(wire.Urgent, p)
	c.link.Flush()
	a, err := c.link.Receive()
	if c.reply = a.Buffer; err != nil || a.Err != nil {
		c.t.Fatalf("%s: %v, %v", wire.Format(m), err, a.Err)
	}
	if e, ok := a.Message.(*wire.Rlerror); ok {
		return nil, unix.Errno(e.Errno)
	}
	return a.Message, 0
}

// ask sends a request that must succeed.
func ask[R wire.Message](c *client, m wire.Message) R {
	reply, errno := c.try(m)
	if errno != 0 {
		c.t.Helper()
		c.t.Fatalf("%s: %v", wire.Format(m), errno)
	}
	return reply.(R)
}

func (c *client) do(requests ...wire.Message) {
	c.t.Helper()
	for _, m := range requests {
		ask[wire.Message](c, m)
	}
}

func (c *client) refused(want unix.Errno, requests ...wire.Message) {
	c.t.Helper()
	for _, m := range requests {
		if _, got := c.try(m); got != want {
			c.t.Errorf("%s: got %v, want %v", wire.Format(m), got, want)
		}
	}
}

func (c *client) newFid() wire.Fid {
	c.last++
	return c.last
}

func (c *client) walkFrom(from wire.Fid, path string) *wire.Twalk {
	return &wire.Twalk{Fid: from, NewFid: c.newFid(), Names: strings.FieldsFunc(path, func(r rune) bool { return r == '/' })}
}

func (c *client) walk(path string) wire.Fid {
	c.t.Helper()
	m := c.walkFrom(root, path)
	if got := ask[*wire.Rwalk](c, m).QIDs; len(got) != len(m.Names) {
		c.t.Fatalf("the walk to %s ended after %d names", path, len(got))
	}
	return m.NewFid
}

func (c *client) open(path string, flags p9.OpenFlags) wire.Fid {
	c.t.Helper()
	fid := c.walk(path)
	c.do(&wire.Tlopen{Fid: fid, Flags: flags})
	return fid
}

func (c *client) create(name string, flags p9.OpenFlags, mode p9.FileMode) wire.Fid {
	c.t.Helper()
	fid := c.walk("")
	c.do(&wire.Tlcreate{Fid: fid, Name: name, Flags: flags | oCreate, Mode: mode, GID: p9.NoGID})
	return fid
}

func (c *client) stat(fid wire.Fid) *wire.Rgetattr {
	c.t.Helper()
	return ask[*wire.Rgetattr](c, &wire.Tgetattr{Fid: fid, Mask: p9.AttrMaskAll})
}

func (c *client) read(fid wire.Fid) string {
	c.t.Helper()
	return string(ask[*wire.Rread](c, &wire.Tread{Fid: fid, Count: c.msize - wire.IOHeader}).Data)
}

func (c *client) list(fid wire.Fid, offset uint64) (all p9.Dirents) {
	c.t.Helper()
	for {
		entries := ask[*wire.Rreaddir](c, &wire.Treaddir{Fid: fid, Offset: offset, Count: c.msize - wire.IOHeader}).Entries
		if len(entries) == 0 {
			return all
		}
		all, offset = append(all, entries...), entries[len(entries)-1].Offset
	}
}

func writeAt(fid wire.Fid, offset uint64, text string) *wire.Twrite {
	return &wire.Twrite{Fid: fid, Offset: offset, Data: []byte(text)}
}

func truncate(fid wire.Fid, size uint64) *wire.Tsetattr {
	return &wire.Tsetattr{Fid: fid, Valid: p9.SetAttrMask{Size: true, MTime: true, CTime: true}, Attr: p9.SetAttr{Size: size}}
}

func chmod(fid wire.Fid, mode p9.FileMode) *wire.Tsetattr {
	return &wire.Tsetattr{Fid: fid, Valid: p9.SetAttrMask{Permissions: true}, Attr: p9.SetAttr{Permissions: mode}}
}

func clunk(fid wire.Fid) *wire.Tclunk { return &wire.Tclunk{Fid: fid} }
