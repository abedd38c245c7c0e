package srv

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"syscall"

	"github.com/mdlayher/vsock"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// ListenOptions say who may connect.
type ListenOptions struct {
	// Insecure allows plain TCP and vsock beyond this machine.
	// Neither has any authentication.
	Insecure bool

	// KeyFile holds the server's private key, for TLS.
	KeyFile string

	// AuthorizedKeys is the file of the keys that TLS admits. Changes to it
	// apply within a second, to live connections too.
	AuthorizedKeys string

	// Logger hears of refused keys and malformed lines. It may be nil.
	Logger *slog.Logger
}

// Listen listens on an address in a form that [lbfsproto.ParseAddr] takes.
// The listener's Addr prints as such an address too.
//
// A unix socket is for its owner alone. It replaces a socket that nothing
// listens on, and is removed by Close. An address that is taken gives an error
// that matches [syscall.EADDRINUSE].
//
// A TLS connection carries nothing until its Authorize method has succeeded,
// which a [Server] sees to.
func Listen(addr string, opts ListenOptions) (net.Listener, error) {
	a, err := lbfsproto.ParseAddr(addr)
	if err != nil {
		return nil, err
	}
	var l net.Listener
	switch a.Net {
	case lbfsproto.NetUnix:
		l, err = listenUnix(a.Path)
	case lbfsproto.NetTCP:
		l, err = listenTCP(a, opts.Insecure)
	case lbfsproto.NetTLS:
		l, err = listenTLS(a, opts)
	case lbfsproto.NetVsock:
		l, err = listenVsock(a, opts.Insecure)
	case lbfsproto.NetSSH:
		err = errors.New("that is an ssh address, which needs no listener; give host:port or a socket's path")
	}
	if err != nil {
		return nil, fmt.Errorf("listening on %s: %w", addr, explainListen(a, err))
	}
	return l, nil
}

var errExposed = errors.New("anyone who can reach it would get in; use ssh or a tls! address, or pass --insecure")

func explainListen(a lbfsproto.Addr, err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w; stop what listens there, or choose another address", syscall.EADDRINUSE)
	case errors.Is(err, os.ErrPermission) && a.Port > 0 && a.Port < 1024:
		return fmt.Errorf("%w; a port below 1024 may need root", err)
	}
	return err
}

func listenTCP(a lbfsproto.Addr, anywhere bool) (net.Listener, error) {
	// Control sees the address after name lookup, and before it is bound.
	config := net.ListenConfig{Control: func(_, address string, _ syscall.RawConn) error {
		if ap, err := netip.ParseAddrPort(address); !anywhere && (err != nil || !ap.Addr().IsLoopback()) {
			return errExposed
		}
		return nil
	}}
	return config.Listen(context.Background(), "tcp", a.HostPort())
}

func listenVsock(a lbfsproto.Addr, anywhere bool) (net.Listener, error) {
	if a.CID != vsock.Local && !anywhere {
		return nil, errExposed
	}
	l, err := vsock.ListenContextID(a.CID, a.Port, nil)
	if err != nil {
		return nil, err
	}
	if bound, ok := l.Addr().(*vsock.Addr); ok {
		a.Port = bound.Port
	}
	return vsockListener{l, listenAddr(a)}, nil
}

type vsockListener struct {
	net.Listener
	addr listenAddr
}

func (l vsockListener) Addr() net.Addr { return l.addr }

// listenAddr is a dial string as a net.Addr.
type listenAddr lbfsproto.Addr

func (a listenAddr) Network() string { return string(a.Net) }
func (a listenAddr) String() string  { return lbfsproto.Addr(a).String() }
