//go:build linux

package reach

import (
	"os"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const authorizedKeys = ".config/lbfs/authorized-keys"

// A tlsPair is a server, and a client that has pinned it but is not yet admitted.
type tlsPair struct {
	*rig.Server
	client, server       *rig.Rig
	clientKey, serverKey string
}

func newTLSPair(t *testing.T) tlsPair {
	client, server := ends(t)
	p := tlsPair{server: server, clientKey: strings.TrimSpace(client.Run("keygen")), serverKey: strings.TrimSpace(server.Run("keygen"))}
	p.client = client.With("LBFS_SERVER_KEY=" + p.serverKey)
	plant(t, server, authorizedKeys, "")
	plant(t, server, "export/secret", "top")
	plant(t, server, "export/pub lic/f", "inside")
	p.Server = server.ServeDir(server.Home+"/export", "--listen", "tls!127.0.0.1!0")
	return p
}

func TestEachEndMustKnowTheOthersKey(t *testing.T) {
	p := newTLSPair(t)
	wantError(t, p.client.With("LBFS_SERVER_KEY=").Try("-a", p.Addr, "ls"), exitUnreachable, "--server-key "+p.serverKey)
	wantError(t, p.client.Try("-a", p.Addr, "--server-key", p.clientKey, "ls"), exitUnreachable, "not the pinned one")
	wantError(t, p.client.Try("-a", p.Addr, "ls"), exitUnreachable, p.clientKey, "authorized-keys")

	plant(t, p.server, authorizedKeys, "\ufeff# laptop\r\n\r\n"+p.clientKey+"\r\n")
	if res := write(p.client, p.Addr, "new", "over TLS"); res.Code != 0 {
		t.Fatal(res.Stderr)
	}
	wantRead(t, p.client, p.Addr, "new", "over TLS")

	plant(t, p.server, authorizedKeys, "# laptop\n"+p.clientKey+" readonly\n")
	wantError(t, p.client.Try("-a", p.Addr, "ls"), exitUnreachable, "not authorized")
	p.WaitLog("line 2: unknown option")
}

func TestConfinedKeyStaysInItsSubtreeAndOnlyReads(t *testing.T) {
	p := newTLSPair(t)
	plant(t, p.server, authorizedKeys, p.clientKey+` subtree="pub lic" read-only`)
	if err := os.Symlink("..", p.Dir+"/pub lic/up"); err != nil {
		t.Fatal(err)
	}
	wantRead(t, p.client, p.Addr, "f", "inside")
	for _, args := range []string{"read secret", "read ../secret", "read up/secret", "-A .. read secret", "-A up read secret", "rm f", "mkdir d"} {
		if res := p.client.Try(append([]string{"-a", p.Addr}, strings.Fields(args)...)...); res.Code == 0 || res.Stdout != "" {
			t.Errorf("%s: exit %d, %q", args, res.Code, res.Stdout)
		}
	}
	if res := write(p.client, p.Addr, "f", "changed"); res.Code == 0 {
		t.Error("a read-only key could put")
	}
	wantRead(t, p.client, p.Addr, "f", "inside")
}

func TestRemovedKeyLosesItsLiveConnection(t *testing.T) {
	p := newTLSPair(t)
	plant(t, p.server, authorizedKeys, p.clientKey)
	proxy := p.client.Proxy(p.Addr, "--timeout", "2s")
	wantRead(t, p.client, proxy.Addr, "secret", "top")

	plant(t, p.server, authorizedKeys, "")
	p.WaitLog("closing a connection whose key was removed")
	plant(t, p.server, "export/later", "news")
	if res := p.client.Try("-a", proxy.Addr, "read", "later"); res.Code == 0 {
		t.Errorf("a removed key read %q", res.Stdout)
	}
}
