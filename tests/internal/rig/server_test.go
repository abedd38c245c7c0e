package rig

import (
	"strings"
	"testing"
)

func TestServersComeBackOnTheSameAddresses(t *testing.T) {
	for name, start := range map[string]func(*Rig) *Server{
		"lbfs": func(r *Rig) *Server { return r.Serve("--listen", "127.0.0.1:0", "--listen", r.Home+"/sock") },
		"diod": func(r *Rig) *Server { return r.Diod(r.Mkdir("export")) },
	} {
		t.Run(name, func(t *testing.T) {
			s := start(New(t))
			s.Kill()
			s.Restart()
			if !accepts(s.Addr) || s.PeakMemory() == 0 {
				t.Errorf("nothing runs at %s", s.Addr)
			}
		})
	}
}

func TestSSHLogsInToTheRigsHomeThroughALink(t *testing.T) {
	r := New(t)
	sshd := r.SSHD()
	link := NewLink(t, sshd.Addr, Shape{})
	got := r.Must("ssh", "-F", sshd.Config(r, link.Addr), SSHHost, "pwd; command -v lbfs")
	if want := r.Home + "\n" + r.Bin; strings.TrimSpace(got) != want || link.Counts().Conns != 1 {
		t.Errorf("got %q over %+v, want %q", got, link.Counts(), want)
	}
}
