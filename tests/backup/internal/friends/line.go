//go:build linux

package friends

import (
	"io"
	"net"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// BehindLine leads the owner's connections to all holders over one link, whose
// speed they share. A link has one target, so each connection starts with a
// byte that says which holder it is for.
func (g *Group) BehindLine(shape rig.Shape) *rig.Link {
	holders := g.Holders
	exchange := relay(g.t, func(from net.Conn) (net.Conn, error) {
		var number [1]byte
		if _, err := io.ReadFull(from, number[:]); err != nil {
			return nil, err
		}
		return net.Dial("tcp", holders[number[0]].Addr)
	})
	link := rig.NewLink(g.t, exchange, shape)
	for i, h := range holders {
		h.Via = relay(g.t, func(net.Conn) (net.Conn, error) {
			to, err := net.Dial("tcp", link.Addr)
			if err == nil {
				_, err = to.Write([]byte{byte(i)})
			}
			return to, err
		})
	}
	g.WriteFiles()
	return link
}

// relay listens on loopback, joins each connection to the one that dial makes
// for it, and returns its address.
func relay(t rig.T, dial func(from net.Conn) (net.Conn, error)) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatalf("%v", err)
	}
	t.Cleanup(func() { listener.Close() })
	pass := func(to, from net.Conn) {
		_, _ = io.Copy(to, from) // either end learns of a failure from the close
		to.Close()
	}
	go func() {
		for {
			from, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				to, err := dial(from)
				if err != nil {
					from.Close()
					return
				}
				go pass(to, from)
				pass(from, to)
			}()
		}
	}()
	return listener.Addr().String()
}
