//go:build linux

package cli9p_test

import (
	"context"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/srv"
)

// vacantAddr returns an address at which nothing listens.
func vacantAddr() string {
	l := must(srv.Listen("127.0.0.1:0", srv.ListenOptions{}))
	defer l.Close()
	return "tcp!" + strings.Replace(l.Addr().String(), ":", "!", 1)
}

// Neither an address that is silent nor one with another export keeps a client from its server.
func TestClientMovesToAnotherAddress(t *testing.T) {
	t.Parallel()
	open := func() *fsys.Export {
		export := must(fsys.Open(t.TempDir(), fsys.Options{State: t.TempDir()}))
		t.Cleanup(func() { check(t, export.Close()) })
		return export
	}
	serve := func(export *fsys.Export, addr string) (stop func()) {
		l, server := must(srv.Listen(addr, srv.ListenOptions{})), srv.New(export, srv.Options{})
		go func() { _ = server.Serve(l) }()
		return func() { _ = server.Shutdown(context.Background()) }
	}
	silent := must(net.Listen("tcp", "127.0.0.1:0"))
	defer silent.Close()
	export, first, stranger, second := open(), vacantAddr(), vacantAddr(), vacantAddr()
	list := strings.Join([]string{"tcp!" + strings.Replace(silent.Addr().String(), ":", "!", 1), first, stranger, second}, ",")

	stop := serve(export, first)
	c := must(cli9p.Dial(t.Context(), list, cli9p.Options{Timeout: time.Hour})) // so long would the silent one be given
	defer c.Close()
	check(t, c.MkdirAll(t.Context(), "made", 0o755))
	defer serve(open(), stranger)()
	stop()
	defer serve(export, second)()
	if _, err := c.Stat(t.Context(), "made"); err != nil {
		t.Errorf("after the move: %v", err)
	}
}

func TestFailureNamesEveryAddress(t *testing.T) {
	a, b := vacantAddr(), vacantAddr()
	_, err := cli9p.Dial(t.Context(), a+","+b, cli9p.Options{})
	if err == nil || !strings.Contains(err.Error(), a) || !strings.Contains(err.Error(), b) {
		t.Errorf("got %v", err)
	}
}
