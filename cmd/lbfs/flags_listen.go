package main

import (
	"cmp"
	"errors"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/srv"
)

// listenFlags are the flags of a verb that accepts 9P connections.
type listenFlags struct {
	addrs          []string
	insecure       bool
	authorizedKeys string
}

func (f *listenFlags) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&f.addrs, "listen", nil, "listen on this `address`; may be repeated")
	flags.BoolVar(&f.insecure, "insecure", false, "allow plain TCP and vsock beyond this machine, where anyone who connects gets in")
	flags.StringVar(&f.authorizedKeys, "authorized-keys", "", "the `file` of keys that TLS admits (default ~/.config/lbfs/authorized-keys)")
}

// listen opens every address or none, and logs each. Without --listen it opens
// the default socket.
func (f *listenFlags) listen(g *globals) (listeners []net.Listener, err error) {
	addrs := f.addrs
	if len(addrs) == 0 {
		if defaultSocket() == "" {
			return nil, usageErrorf("there is no home folder for the default socket; pass --listen")
		}
		if err := os.MkdirAll(filepath.Dir(defaultSocket()), 0o700); err != nil {
			return nil, err
		}
		addrs = []string{defaultAddr()}
	}
	if err := f.check(addrs); err != nil {
		return nil, err
	}
	for _, addr := range addrs {
		l, err := srv.Listen(addr, srv.ListenOptions{
			Insecure:       f.insecure,
			KeyFile:        g.keyFile,
			AuthorizedKeys: cmp.Or(f.authorizedKeys, configFile("authorized-keys")),
			Logger:         g.log,
		})
		if err != nil {
			closeListeners(listeners)
			if errors.Is(err, syscall.EADDRINUSE) {
				err = withExit(exitBusy, err)
			}
			return nil, err
		}
		listeners = append(listeners, l)
	}
	for _, l := range listeners {
		g.log.Info("listening", "addr", dialString(l))
	}
	return listeners, nil
}

// check refuses keys that would guard nothing, lest the user rely on them.
func (f *listenFlags) check(addrs []string) error {
	anyTLS := false
	for _, addr := range addrs {
		a, err := lbfsproto.ParseAddr(addr)
		if err != nil {
			return usageErrorf("--listen: %w", err)
		}
		anyTLS = anyTLS || a.Net == lbfsproto.NetTLS
	}
	if f.authorizedKeys != "" && !anyTLS {
		return usageErrorf("--authorized-keys guards only TLS; add --listen 'tls!host!port'")
	}
	return nil
}

// dialString returns a listener's address, with the port that it really got.
func dialString(l net.Listener) string {
	if a, err := lbfsproto.ParseAddr(l.Addr().String()); err == nil && l.Addr().Network() == "tcp" {
		return a.String()
	}
	return l.Addr().String()
}

func closeListeners(listeners []net.Listener) {
	for _, l := range listeners {
		l.Close()
	}
}
