// Package dial opens the byte stream to a server, for every kind of address.
package dial

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"syscall"

	"github.com/mdlayher/vsock"

	"github.com/lbfs9p/lbfs/internal/addrlist"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/hello"
)

// Options are what some kinds of address need.
type Options struct {
	KeyFile   string    // tls: the file with our private key
	ServerKey string    // tls: the server's public key, or a file of keys to accept
	Stderr    io.Writer // ssh: its messages and our warnings; nil drops them
	Lasting   bool      // ssh: the connection is a mount's or a proxy's
	Redial    *Redial   // nil for the first connection

	// Opening is what will first be written to the stream. Over ssh it is sent
	// before the server's greeting has come, which saves a round trip.
	Opening string
}

// Split returns the addresses in a list, or the one address. Its error is like Dial's.
func Split(list string) ([]string, error) {
	addrs, err := addrlist.Split(list)
	if err != nil {
		return nil, failure{permanentError{err}}
	}
	return addrs, nil
}

// Dial connects to an address, or to whichever of a list accepts first. The context
// bounds only the dialing. Closing the stream interrupts its reads and writes.
func Dial(ctx context.Context, list string, opts Options) (io.ReadWriteCloser, error) {
	addrs, err := Split(list)
	if err != nil {
		return nil, err
	}
	return Race(ctx, addrs,
		func(ctx context.Context, addr string) (io.ReadWriteCloser, error) { return dialOne(ctx, addr, opts) },
		func(conn io.ReadWriteCloser) { _ = conn.Close() }) // nothing was sent
}

func dialOne(ctx context.Context, addr string, opts Options) (io.ReadWriteCloser, error) {
	a, err := lbfsproto.ParseAddr(addr)
	if err != nil {
		return nil, err
	}
	if opts.Redial != nil && a.Net != lbfsproto.NetSSH { // ssh may have to wait for a person
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, opts.Redial.Limit)
		defer cancel()
	}
	var conn io.ReadWriteCloser
	switch a.Net {
	case lbfsproto.NetSSH:
		conn, err = dialSSH(ctx, a, opts)
	case lbfsproto.NetTLS:
		conn, err = dialTLS(ctx, a, opts)
	case lbfsproto.NetUnix:
		conn, err = dialUnix(ctx, a.Path)
	case lbfsproto.NetVsock:
		conn, err = dialVsock(ctx, a)
	default:
		conn, err = dialTCP(ctx, a)
	}
	if err != nil {
		return nil, failure{fmt.Errorf("connecting to %s: %w", addr, err)}
	}
	return conn, nil
}

// Permanent reports whether dialing again cannot mend err.
func Permanent(err error) bool {
	if refusal, ok := errors.AsType[*hello.Refusal](err); ok {
		return !refusal.Temporary
	}
	_, ok := errors.AsType[permanentError](err)
	return ok
}

// A failure is any error from Dial. Its Permanent method lets callers that
// cannot import this package tell it from other errors.
type failure struct{ error }

func (f failure) Unwrap() error   { return f.error }
func (f failure) Permanent() bool { return Permanent(f.error) }

type permanentError struct{ error }

func (e permanentError) Unwrap() error { return e.error }

func permanentf(format string, args ...any) error {
	return permanentError{fmt.Errorf(format, args...)}
}

func dialTCP(ctx context.Context, a lbfsproto.Addr) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", a.HostPort())
	if _, unknown := errors.AsType[*net.DNSError](err); unknown {
		if info, statErr := os.Stat(a.Host); statErr == nil && info.Mode()&os.ModeSocket != 0 {
			return nil, permanentf("%s is taken for a host; write ./%[1]s for the socket", a.Host)
		}
	}
	return conn, explain(err)
}

func dialUnix(ctx context.Context, path string) (net.Conn, error) {
	if info, err := os.Stat(path); err == nil && (info.IsDir() || info.Mode().IsRegular() && info.Size() > 0) {
		return nil, permanentf("it is not a socket; give the address that `lbfs serve` listens on")
	}
	if strings.HasPrefix(path, "@") {
		path = "./" + path // a file, not an abstract socket
	}
	short, release, err := shorten(path)
	if err != nil {
		return nil, explain(err)
	}
	defer release()
	conn, err := new(net.Dialer).DialContext(ctx, "unix", short)
	if errors.Is(err, os.ErrPermission) {
		return nil, permanentf("%w; only the user who runs the server can use its socket", os.ErrPermission)
	}
	return conn, explain(err)
}

func dialVsock(ctx context.Context, a lbfsproto.Addr) (net.Conn, error) {
	type result struct {
		conn *vsock.Conn
		err  error
	}
	done := make(chan result)
	go func() { // vsock.Dial takes no context, but the kernel bounds it
		conn, err := vsock.Dial(a.CID, a.Port, nil)
		select {
		case done <- result{conn, err}:
		case <-ctx.Done():
			if err == nil {
				conn.Close()
			}
		}
	}()
	select {
	case r := <-done:
		if errors.Is(r.err, syscall.EAFNOSUPPORT) {
			return nil, permanentf("this kernel has no vsock; load its module")
		} else if errors.Is(r.err, syscall.ECONNRESET) { // how vsock refuses
			return nil, explain(syscall.ECONNREFUSED)
		} else if r.err != nil {
			return nil, explain(r.err)
		}
		return r.conn, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// explain drops the address that package net repeats, and adds the remedy.
func explain(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	if errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, os.ErrNotExist) {
		// Not wrapped: a missing socket must never pass for a missing file.
		return errors.New("no server is there (" + err.Error() + "); start `lbfs serve`, or check the address")
	}
	return err
}
