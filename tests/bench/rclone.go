//go:build linux

package main

import (
	"encoding/json"
	"net"
	"net/http"
	"path/filepath"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// startRclone mounts over SFTP with the full cache. It starts its uploads as
// soon as lbfs does, and not after its usual 5 s.
func startRclone(s *scene) {
	rig.Need(s.t, rig.FUSE, "rclone")
	sshd := s.rig.SSHD()
	addr := s.reach(sshd.Addr)
	host, port, err := net.SplitHostPort(addr)
	must(s.t, err)
	key, control := filepath.Join(filepath.Dir(sshd.Config(s.rig, addr)), "id"), rig.FreeAddr(s.t)
	s.dir = s.rig.Mkdir("mnt")
	s.modeless = true
	s.rig.Start("rclone", "mount", ":sftp:"+s.export, s.dir,
		"--sftp-host", host, "--sftp-port", port, "--sftp-user", rig.SSHUser, "--sftp-key-file", key, "--sftp-disable-hashcheck",
		"--vfs-cache-mode", "full", "--vfs-write-back", "100ms", "--cache-dir", s.rig.Mkdir("cache"),
		"--rc", "--rc-addr", control,
	).Await("the mount", func() bool { return rig.Mounted(s.dir) })
	s.push = func() {
		rig.Eventually(s.t, "rclone's uploads", func() bool { return rcloneUploads(s.t, control) == 0 })
	}
}

// rcloneUploads returns how many files the mount has yet to send.
func rcloneUploads(t rig.T, control string) int {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	reply, err := client.Post("http://"+control+"/vfs/stats", "", nil)
	must(t, err)
	defer reply.Body.Close()
	var stats struct {
		DiskCache *struct{ UploadsInProgress, UploadsQueued int }
	}
	must(t, json.NewDecoder(reply.Body).Decode(&stats))
	if stats.DiskCache == nil {
		t.Fatalf("rclone does not tell of its cache: %s", reply.Status)
	}
	return stats.DiskCache.UploadsInProgress + stats.DiskCache.UploadsQueued
}
