package srv

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

func forEachSocketPath(t *testing.T, test func(t *testing.T, path string)) {
	for name, below := range map[string]string{
		"short": "s", "long folder": strings.Repeat("d", 200) + "/s", "long name": strings.Repeat("s", 200),
	} {
		dir, err := os.MkdirTemp("", "")
		if err != nil {
			t.Fatal(err)
		}
		defer os.RemoveAll(dir)
		path := filepath.Join(dir, below)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		t.Run(name, func(t *testing.T) { test(t, path) })
	}
}

func TestSocketIsPrivateFromBindAndGoneAfterClose(t *testing.T) {
	forEachSocketPath(t, func(t *testing.T, path string) {
		l, err := Listen(path, ListenOptions{})
		if err != nil {
			t.Fatal(err)
		}
		if info, err := os.Lstat(path); err != nil || info.Mode() != os.ModeSocket|0o600 {
			t.Errorf("the socket is %v, %v", info, err)
		}
		l.Close()
		if left, _ := os.ReadDir(filepath.Dir(path)); len(left) > 0 {
			t.Errorf("left behind: %v", left)
		}
	})
}

func TestOneOfManyServersReplacesAStaleSocket(t *testing.T) {
	forEachSocketPath(t, func(t *testing.T, path string) {
		if err := syscall.Mknod(path, syscall.S_IFSOCK|0o600, 0); err != nil {
			t.Fatal(err)
		}
		var wg sync.WaitGroup
		var winners atomic.Int32
		for range 4 {
			wg.Go(func() {
				if l, err := Listen(path, ListenOptions{}); err == nil {
					winners.Add(1)
					t.Cleanup(func() { l.Close() })
				} else if !errors.Is(err, syscall.EADDRINUSE) {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		if winners.Load() != 1 || socketIsStale(path) {
			t.Errorf("%d servers listen; stale: %v", winners.Load(), socketIsStale(path))
		}
	})
}

func TestListenLeavesAnOrdinaryFileAlone(t *testing.T) {
	forEachSocketPath(t, func(t *testing.T, path string) {
		if err := os.WriteFile(path, []byte("thesis"), 0o644); err != nil {
			t.Fatal(err)
		}
		_, err := Listen(path, ListenOptions{})
		if data, _ := os.ReadFile(path); err == nil || string(data) != "thesis" {
			t.Errorf("got %v, and the file holds %q", err, data)
		}
	})
}

func TestPlainListenerBeyondThisMachineNeedsInsecure(t *testing.T) {
	for _, addr := range []string{":0", "tcp!*!0", "0.0.0.0:0", "[::]:0", "192.0.2.1:0", "vsock!*!5640", "vsock!3!5640"} {
		if _, err := Listen(addr, ListenOptions{}); !errors.Is(err, errExposed) {
			t.Errorf("%s: %v", addr, err)
		}
	}
	for _, addr := range []string{"localhost:0", "tcp!127.0.0.2!0"} {
		l, err := Listen(addr, ListenOptions{})
		if err != nil {
			t.Fatal(err)
		}
		if a, err := lbfsproto.ParseAddr(l.Addr().String()); err != nil || a.Port == 0 || !net.ParseIP(a.Host).IsLoopback() {
			t.Errorf("%s listens on %v, %v", addr, l.Addr(), err)
		}
		l.Close()
	}
}
