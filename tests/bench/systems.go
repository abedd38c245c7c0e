//go:build linux

package main

import (
	"os"
	"slices"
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
	noReuse = &system{"noreuse", "no reuse", true, func(s *scene) { startLBFS(s, s.rig.With("LBFS_NO_REUSE=1")) }}
	lbfs    = &system{"lbfs", "lbfs", false, func(s *scene) { startLBFS(s, s.rig) }}
	sshfs   = &system{"sshfs", "sshfs", true, startSSHFS}
	rsync   = &system{"rsync", "rsync", false, func(s *scene) {
		// Without nanoseconds, it misses a change within the second that keeps the size.
		startCopier(s, "rsync", "--modify-window=-1")
	}}
	disk   = &system{"disk", "local disk", false, func(s *scene) { s.dir = s.export }}
	rclone = &system{"rclone", "rclone", false, startRclone}

	behind      = &system{"behind", "write-behind", false, func(s *scene) { startLBFS(s, s.rig, writeBehind) }}
	lbfsOverSSH = &system{"lbfs-ssh", "lbfs over ssh", false, func(s *scene) { startOverSSH(s) }}
	lbfsRsync   = &system{"lbfs-rsync", "lbfs rsync", false, func(s *scene) {
		s.bySeconds = true
		startCopier(s, s.rig.Bin, "rsync")
	}}
	behindOverSSH = &system{"behind-ssh", "write-behind over ssh", false, func(s *scene) { startOverSSH(s, writeBehind) }}

	charted  = []*system{plain, noReuse, lbfs, sshfs, rsync}
	compared = append(slices.Clone(charted), lbfsRsync)
	systems  = []*system{plain, noReuse, lbfs, lbfsOverSSH, behind, behindOverSSH, sshfs, rclone, rsync, lbfsRsync, disk}
)

const writeBehind = "--write-behind"

func startPlain(s *scene) {
	s.dir = s.rig.Mount(s.reach(s.rig.Diod(s.export).Addr), "-A", s.export).Dir
}

func startLBFS(s *scene, client *rig.Rig, flags ...string) {
	server := s.rig.ServeDir(s.export)
	if s.work.byAnother {
		s.elsewhere = s.rig.Mount(server.Addr).Dir
	}
	addr := s.reach(server.Addr)
	if s.work.verbs {
		s.dir = client.Mkdir("copy")
		s.pull = func() { client.Run("-a", addr, "get", "-r", "/files", s.dir+"/files") }
		s.push = func() { client.Run("-a", addr, "put", "-r", s.dir+"/files", "/files") }
		return
	}
	s.mountLBFS(client, addr, flags)
}

// startOverSSH has the mount start its own server, as it does for host:path.
func startOverSSH(s *scene, flags ...string) {
	sshd := s.rig.SSHD()
	s.mountLBFS(sshd.Client(s.rig, s.reach(sshd.Addr)), rig.SSHHost+":"+s.export, flags)
}

func (s *scene) mountLBFS(client *rig.Rig, addr string, flags []string) {
	if s.trace {
		flags = append(flags, "-D")
	}
	s.mount = client.Mount(addr, flags...)
	s.dir = s.mount.Dir
	if slices.Contains(flags, writeBehind) {
		s.push = func() { client.Run("sync", s.dir) }
	}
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

// startCopier is for a command that takes rsync's options. It opens the ssh
// connection first, so that its handshake is not counted.
func startCopier(s *scene, program string, first ...string) {
	rig.Need(s.t, program)
	master := s.rig.Dir + "/master"
	ssh := []string{"ssh", "-F", s.ssh(), "-S", master}
	s.rig.Start(ssh[0], append(ssh[1:], "-MN", rig.SSHHost)...).Await("ssh to connect", func() bool {
		_, err := os.Stat(master)
		return err == nil
	})
	s.dir = s.rig.Mkdir("copy")
	here, there := s.dir+"/", rig.SSHHost+":"+s.export+"/"
	sync := func(from, to string) {
		s.rig.Must(program, slices.Concat(first, []string{"-az", "--delete", "-e", strings.Join(ssh, " "), from, to})...)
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
