//go:build linux

package cluster

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A site is one export on the volume, with a server on each of two machines.
type site struct {
	*rig.Rig
	t       *testing.T
	folder  string // in the volume; it holds the export and the state
	servers [2]*server
	addrs   string
}

type server struct {
	*rig.Process // the latest run
	site         *site
	machine      *machine
	addr         string
}

// newSite returns once the first machine's server serves, and the second's stands by.
func newSite(t *testing.T, r *rig.Rig, machines [2]*machine) *site {
	folder, err := os.MkdirTemp(machines[0].dir, "site-")
	must(t, err)
	must(t, os.Mkdir(folder+"/export", 0o755))
	// One key does for both servers, and for the clients.
	key := strings.TrimSpace(r.Run("keygen"))
	rig.WriteFile(t, r.Home+"/.config/lbfs/authorized-keys", key)
	s := &site{Rig: r.With("LBFS_SERVER_KEY=" + key), t: t, folder: filepath.Base(folder)}
	for i, m := range machines {
		s.servers[i] = &server{site: s, machine: m, addr: "tls!" + strings.Replace(rig.FreeAddr(t), ":", "!", 1)}
	}
	s.addrs = s.servers[0].addr + "," + s.servers[1].addr
	s.servers[0].start()
	s.servers[0].WaitLog("taking over")
	s.servers[1].start()
	s.servers[1].WaitLog("standing by")
	s.servers[0].awaitServing()
	return s
}

// path returns where the server's machine has a part of the site.
func (v *server) path(part string) string { return filepath.Join(v.machine.dir, v.site.folder, part) }

func (v *server) start() {
	v.Process = v.site.Start(v.site.Bin, "serve", "--standby", "--listen", v.addr, "--state", v.path("state"), v.path("export"))
}

func (v *server) awaitServing() { v.WaitLog("msg=serving") }

func (s *site) status(m *rig.Mount) (status cache.Status) {
	must(s.t, json.Unmarshal([]byte(s.Run("status", "--json", m.Dir)), &status))
	return status
}

// modes are the flags of each way of writing.
var modes = map[string][]string{"default": nil, "write-behind": {"--write-behind"}}
