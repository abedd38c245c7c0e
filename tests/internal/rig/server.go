package rig

import (
	"fmt"
	"math/rand/v2"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Server is `lbfs serve`, `lbfs proxy` or diod.
type Server struct {
	*Process          // the latest run
	Addr     string   // the first of Addrs
	Addrs    []string // where it listens; plain TCP is given as host:port
	Dir      string   // the export; empty for a proxy
	State    string   // the state folder, or a proxy's cache

	start func()
}

// Serve serves a new, empty folder. See [Rig.ServeDir].
func (r *Rig) Serve(flags ...string) *Server {
	r.t.Helper()
	return r.ServeDir(r.Mkdir("export"), flags...)
}

// ServeDir serves dir and waits for its index. Unless the flags say otherwise
// (as two words each), it gets a new state folder and a loopback TCP port.
func (r *Rig) ServeDir(dir string, flags ...string) *Server {
	r.t.Helper()
	flags, state := r.folderFlag(flags, "--state")
	s := r.listening("serve", flags, dir)
	s.Dir, s.State = dir, state
	s.WaitLog("msg=serving")
	s.WaitLog("index ready")
	return s
}

// Proxy starts a proxy for upstream, with defaults like those of [Rig.ServeDir].
func (r *Rig) Proxy(upstream string, flags ...string) *Server {
	r.t.Helper()
	flags, cache := r.folderFlag(flags, "--cache")
	s := r.listening("proxy", flags, upstream)
	s.State = cache
	return s
}

// Restart starts the server again with the same folders and addresses, after
// stopping it if it still runs. It does not wait for the index.
func (s *Server) Restart() {
	s.t.Helper()
	if !s.Exited() {
		s.Stop()
	}
	s.start()
}

// folderFlag returns the flag's value, after adding it with a new folder if need be.
func (r *Rig) folderFlag(flags []string, name string) ([]string, string) {
	if i := slices.Index(flags, name); i >= 0 {
		return flags, flags[i+1]
	}
	dir := r.Mkdir(strings.TrimLeft(name, "-"))
	return slices.Concat(flags, []string{name, dir}), dir
}

var listeningLine = regexp.MustCompile(`msg=listening addr=(".*"|\S+)\n`)

func (r *Rig) listening(verb string, flags []string, operand string) *Server {
	r.t.Helper()
	args := slices.Concat([]string{verb}, flags)
	if !slices.Contains(args, "--listen") {
		args = append(args, "--listen", FreeAddr(r.t))
	}
	var slots []int // where the addresses are in args
	for i, arg := range args {
		if arg == "--listen" {
			slots = append(slots, i+1)
		}
	}
	args = append(args, operand)

	s := new(Server)
	s.start = func() {
		r.t.Helper()
		s.Process = r.Start(r.Bin, args...)
		var lines [][]string
		s.Await("it to listen", func() bool {
			lines = listeningLine.FindAllStringSubmatch(s.Log(), -1)
			return len(lines) >= len(slots)
		})
		if s.Addrs != nil {
			return
		}
		for i, slot := range slots {
			args[slot] = loggedAddr(lines[i][1])
			s.Addrs = append(s.Addrs, args[slot])
		}
		s.Addr = s.Addrs[0]
	}
	s.start()
	return s
}

func loggedAddr(addr string) string {
	if unquoted, err := strconv.Unquote(addr); err == nil {
		addr = unquoted
	}
	if f := strings.Split(addr, "!"); f[0] == "tcp" {
		return net.JoinHostPort(f[1], f[2])
	}
	return addr
}

// Diod serves dir with diod, a plain 9P2000.L server. The attach name is dir.
func (r *Rig) Diod(dir string) *Server {
	r.t.Helper()
	Need(r.t, "diod")
	s := &Server{Addr: FreeAddr(r.t), Dir: dir}
	s.Addrs = []string{s.Addr}
	s.start = func() {
		r.t.Helper()
		s.Process = r.Start("diod", "--foreground", "--no-auth", "--config-file", "/dev/null",
			"--logdest", "stderr", "--listen", s.Addr, "--export", dir)
		s.Await("diod to listen", func() bool { return accepts(s.Addr) })
	}
	s.start()
	return s
}

// FreeAddr returns a loopback host:port that is the test's until it ends, even
// while nothing listens there. Its port is below those that the kernel hands
// out, and other tests see by a lock that it is taken.
func FreeAddr(t T) string {
	t.Helper()
	const first, count = 12000, 20000
	for range 1000 {
		addr := fmt.Sprint("127.0.0.1:", first+rand.IntN(count))
		lock, err := net.Listen("unix", "@lbfs-test-"+addr)
		if err != nil {
			continue
		}
		t.Cleanup(func() { lock.Close() })
		if l, err := net.Listen("tcp", addr); err == nil {
			l.Close()
			return addr
		}
	}
	t.Fatalf("found no free port")
	return ""
}

func accepts(addr string) bool {
	conn, err := net.Dial("tcp", addr)
	if err == nil {
		conn.Close()
	}
	return err == nil
}
