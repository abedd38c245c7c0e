//go:build linux

package main

import (
	"github.com/lbfs9p/lbfs/tests/backup/internal/friends"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A system is a backup program that is ready for its first save.
type system struct {
	user          *rig.Rig
	link          *rig.Link // nil on loopback
	save, restore string    // shell commands, from the folder data and to out/data
}

// Each of these starts a system behind a link of a shape, or on loopback if that is zero.
var systems = map[string]func(rig.T, rig.Shape) system{"lbfs": startLBFS, "restic": startRestic, "borg": startBorg}

// startLBFS keeps two copies on three holders.
func startLBFS(t rig.T, shape rig.Shape) system {
	group := friends.New(t, 3).Start()
	s := system{user: group.Rig, save: "lbfs backup save --degree 2 data", restore: "lbfs backup restore latest out"}
	if shape != (rig.Shape{}) {
		s.link = group.BehindLine(shape)
	}
	return s
}

// overSSH returns a user for whom restic and borg keep one copy on a host that $SSH reaches.
func overSSH(t rig.T, shape rig.Shape) system {
	user := rig.New(t)
	server := user.SSHD()
	var s system
	addr := server.Addr
	if shape != (rig.Shape{}) {
		s.link = rig.NewLink(t, addr, shape)
		addr = s.link.Addr
	}
	ssh := "ssh -F " + server.Config(user, addr)
	store := rig.SSHHost + ":" + user.Mkdir("store")
	s.user = user.With("SSH="+ssh, "RESTIC_REPOSITORY=sftp:"+store, "RESTIC_PASSWORD=bench",
		"BORG_RSH="+ssh, "BORG_REPO="+store, "BORG_PASSPHRASE=bench")
	return s
}

func startRestic(t rig.T, shape rig.Shape) system {
	rig.Need(t, "restic")
	s := overSSH(t, shape)
	const restic = `restic -o sftp.command="$SSH ` + rig.SSHHost + ` -s sftp" `
	s.user.Must("sh", "-ec", restic+"init")
	s.save = restic + "backup data"
	s.restore = restic + "restore latest --target out"
	return s
}

func startBorg(t rig.T, shape rig.Shape) system {
	rig.Need(t, "borg")
	s := overSSH(t, shape)
	s.user.Must("borg", "init", "--encryption", "repokey")
	s.save = `date +%s%N >name; borg create --compression zstd "::$(cat name)" data`
	s.restore = `mkdir out; cd out; borg extract "::$(cat ../name)"`
	return s
}
