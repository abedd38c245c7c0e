//go:build linux

package cache_test

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/srv"
)

// tests/kernel has the rest of what plain clients can expect of the cache.
func TestAttachKeepsToItsGrant(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := t.TempDir()
	must(errors.Join(os.Mkdir(filepath.Join(dir, "sub"), 0o755), os.WriteFile(filepath.Join(dir, "sub", "f"), []byte("text"), 0o644)))
	export, err := fsys.Open(dir, fsys.Options{State: t.TempDir()})
	must(err)
	defer export.Close()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(err)
	server := srv.New(export, srv.Options{})
	go func() { _ = server.Serve(l) }()
	defer func() { must(server.Shutdown(t.Context())) }()
	c, err := cache.Open(t.Context(), l.Addr().String(), cache.Options{Dir: t.TempDir()})
	must(err)
	defer c.Close()

	root, err := c.AttachTo(t.Context(), srv.Peer{Aname: "..", Grant: srv.Grant{Subtree: "sub", ReadOnly: true}})
	must(err)
	_, f, err := root.Walk([]string{"..", "f"})
	must(err)
	_, ctl, err := f.Walk([]string{"ctl"})
	must(err)
	last := func(results ...any) error {
		err, _ := results[len(results)-1].(error)
		return err
	}
	for call, err := range map[string]error{
		"open": last(f.Open(p9.WriteOnly)), "O_TRUNC": last(f.Open(0o1000)), "truncate": f.SetAttr(p9.SetAttrMask{Size: true}, p9.SetAttr{}),
		"setxattr": f.SetXattr("user.a", nil, 0), "removexattr": f.RemoveXattr("user.a"), "rename": f.Rename(root, "g"),
		"remove": f.(srv.Remover).Remove(), "renameat": root.RenameAt("f", root, "g"), "link": root.Link(f, "g"), "unlinkat": root.UnlinkAt("f", 0),
		"create": last(root.Create("g", p9.WriteOnly, 0o644, 0, 0)), "mkdir": last(root.Mkdir("g", 0o755, 0, 0)),
		"symlink": last(root.Symlink("f", "g", 0, 0)), "mknod": last(root.Mknod("g", p9.ModeNamedPipe, 0, 0, 0, 0)),
		"ctl": last(ctl.Open(p9.ReadWrite)),
	} {
		if !errors.Is(err, linux.EROFS) {
			t.Errorf("%s: got %v, want EROFS", call, err)
		}
	}
	must(last(f.Open(p9.ReadOnly)))
	defer f.Close()
	got := make([]byte, 4)
	if _, err := f.ReadAt(got, 0); string(got) != "text" {
		t.Errorf("read %q (%v)", got, err)
	}
}
