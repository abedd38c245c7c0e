package srv

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/hello"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

type tlsListener struct {
	net.Listener
	addr   listenAddr
	config *tls.Config
	ring   *keyring
}

func listenTLS(a lbfsproto.Addr, opts ListenOptions) (net.Listener, error) {
	key, err := keys.Load(opts.KeyFile)
	if err != nil {
		return nil, err
	}
	cert, err := key.Certificate()
	if err != nil {
		return nil, err
	}
	log := cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	ring, err := openKeyring(opts.AuthorizedKeys, log)
	if err != nil {
		return nil, err
	}
	l, err := listenTCP(a, true)
	if err != nil {
		return nil, err
	}
	log.Info("clients must pin this server's key", "key", key.Public().String())
	bound := l.Addr().(*net.TCPAddr)
	if a.Port = uint32(bound.Port); a.Host != "" {
		a.Host = bound.AddrPort().Addr().Unmap().String()
	}
	return &tlsListener{Listener: l, addr: listenAddr(a), ring: ring, config: &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{cert},
		// The handshake proves that the client holds its key. Authorize
		// judges the key afterwards, when it can give a reason.
		ClientAuth:                  tls.RequireAnyClientCert,
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}}, nil
}

func (l *tlsListener) Addr() net.Addr { return l.addr }

func (l *tlsListener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &tlsConn{Conn: raw, tls: tls.Server(raw, l.config), ring: l.ring}, nil
}

// A tlsConn fails closed: a wrapper that hides Authorize, and with it the
// key's limits, gets a connection that carries nothing.
type tlsConn struct {
	net.Conn // the TCP connection
	tls      *tls.Conn
	ring     *keyring
	admitted atomic.Bool
}

var errNotAuthorized = errors.New("the TLS connection has not been authorized")

// Authorize shakes hands, and tells the client whether its key is admitted.
func (c *tlsConn) Authorize(ctx context.Context) (Grant, error) {
	defer context.AfterFunc(ctx, func() { c.Close() })()
	if err := c.tls.Handshake(); err != nil {
		return Grant{}, fmt.Errorf("TLS handshake: %w", cmp.Or(ctx.Err(), err))
	}
	key, err := keys.Peer(c.tls.ConnectionState())
	if err != nil {
		return Grant{}, c.refuse(&hello.Refusal{Reason: "this server admits only ed25519 keys; make one with `lbfs keygen`"})
	}
	entry, refusal := c.ring.admit(c, key)
	if refusal != nil {
		return Grant{}, c.refuse(refusal)
	}
	if err := hello.WriteVerdict(c.tls, nil); err != nil {
		c.Close()
		return Grant{}, err
	}
	c.admitted.Store(true)
	return Grant{ID: key.String(), Name: cmp.Or(entry.Name, key.String()), Subtree: entry.Subtree, ReadOnly: entry.ReadOnly}, nil
}

func (c *tlsConn) refuse(refusal *hello.Refusal) error {
	_ = hello.WriteVerdict(c.tls, refusal) // it is refused whether or not it hears why
	return refusal
}

func (c *tlsConn) Read(b []byte) (int, error) {
	if !c.admitted.Load() {
		return 0, errNotAuthorized
	}
	return c.tls.Read(b)
}

func (c *tlsConn) Write(b []byte) (int, error) {
	if !c.admitted.Load() {
		return 0, errNotAuthorized
	}
	return c.tls.Write(b)
}

// Close skips TLS's farewell, which a client could stall by not reading.
func (c *tlsConn) Close() error {
	c.ring.forget(c)
	return c.Conn.Close()
}
