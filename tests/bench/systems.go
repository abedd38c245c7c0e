//go:build linux

package main

import (
	"os"
	"strings"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A system is a way to work on a server's files.
type system struct {
	name, title string
	// patient means that on a slow link it mostly waits, so several can run at once.
	patient bool
	// start sets the scene's dir, and its link and copying where there are any.
	start func(*scene)
}

var (
	plain   = &system{"plain", "plain 9P", true, startPlain}
	noReuse = &system{"noreuse", "no reuse", true, func(s *scene) { startLBFS(s, "LBFS_NO_REUSE=1") }}
	lbfs    = &system{"lbfs", "lbfs", false, func(s *scene) { startLBFS(s) }}
	sshfs   = &system{"sshfs", "sshfs", true, startSSHFS}
	rsync   = &system{"rsync", "rsync", false, startRsync}
	disk    = &system{"disk", "local disk", false, func(s *scene) { s.dir = s.export }}

	compared = []*system{plain, noReuse, lbfs, sshfs, rsync}
	systems  = []*system{plain, noReuse, lbfs, sshfs, rsync, disk}
)

func startPlain(s *scene) {
	s.dir = s.rig.Mount(s.reach(s.rig.Diod(s.export).Addr), "-A", s.export).Dir
}

func startLBFS(s *scene, env ...string) {
	addr, client := s.reach(s.rig.ServeDir(s.export).Addr), s.rig.With(env...)
	if s.work.verbs {
		s.dir = client.Mkdir("copy")
		s.pull = func() { client.Run("-a", addr, "get", "-r", "/files", s.dir+"/files") }
		s.push = func() { client.Run("-a", addr, "put", "-r", s.dir+"/files", "/files") }
		return
	}
	var flags []string
	if s.trace {
		flags = append(flags, "-D")
	}
	s.mount = client.Mount(addr, flags...)
	s.dir = s.mount.Dir
}

func startSSHFS(s *scene) {
	rig.Need(s.t, rig.FUSE, "sshfs")
	s.dir, s.forgetful = s.rig.Mkdir("mnt"), true
	args := []string{"-f", "-F", s.ssh(), "-o", "idmap=user", rig.SSHHost + ":" + s.export, s.dir}
	if s.link != nil { // on bare loopback, compression would only slow it
		args = append(args, "-C")
	}
	s.rig.Start("sshfs", args...).Await("the mount", func() bool { return rig.Mounted(s.dir) })
}

// startRsync opens the ssh connection first, so that its handshake is not counted.
func startRsync(s *scene) {
	rig.Need(s.t, "rsync")
	master := s.rig.Dir + "/master"
	ssh := []string{"ssh", "-F", s.ssh(), "-S", master}
	s.rig.Start(ssh[0], append(ssh[1:], "-MN", rig.SSHHost)...).Await("ssh to connect", func() bool {
		_, err := os.Stat(master)
		return err == nil
	})
	s.dir = s.rig.Mkdir("copy")
	here, there := s.dir+"/", rig.SSHHost+":"+s.export+"/"
	sync := func(from, to string) {
		// Without nanoseconds, it misses a change within the second that keeps the size.
		s.rig.Must("rsync", "-az", "--delete", "--modify-window=-1", "-e", strings.Join(ssh, " "), from, to)
	}
	s.pull, s.push = func() { sync(there, here) }, func() { sync(here, there) }
}

// ssh starts an ssh server, and returns the file with which a client reaches it.
func (s *scene) ssh() string {
	sshd := s.rig.SSHD()
	return sshd.Config(s.rig, s.reach(sshd.Addr))
}

// reach returns the client's address for a server. The link is not yet slow.
func (s *scene) reach(server string) string {
	if s.shape == (rig.Shape{}) {
		return server
	}
	s.link = rig.NewLink(s.t, server, rig.Shape{})
	return s.link.Addr
}
