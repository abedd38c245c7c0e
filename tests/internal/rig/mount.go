package rig

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
)

// A Mount is `lbfs mount`. Stop unmounts it.
type Mount struct {
	*Process        // the latest run
	Dir      string // the mount point
	Cache    string

	rig   *Rig
	addr  string
	flags []string
}

// Mount mounts addr on a new folder, with a new cache unless the flags name one.
func (r *Rig) Mount(addr string, flags ...string) *Mount {
	r.t.Helper()
	Need(r.t, FUSE)
	flags, cache := r.folderFlag(flags, "--cache")
	m := &Mount{Dir: r.Mkdir("mnt"), Cache: cache, rig: r, addr: addr, flags: flags}
	m.start()
	return m
}

func (m *Mount) start() {
	m.rig.t.Helper()
	m.Process = m.rig.Start(m.rig.Bin, slices.Concat([]string{"mount"}, m.flags, []string{m.addr, m.Dir})...)
	m.Await("the mount", func() bool { return m.rig.Sees(m.Dir) })
}

// Kill ends the process with SIGKILL, and clears away the dead mount.
func (m *Mount) Kill() {
	m.t.Helper()
	m.Process.Kill()
	detach(m.Dir)
}

// Restart mounts again at the same place with the same cache, after stopping
// the process if it still runs.
func (m *Mount) Restart() {
	m.t.Helper()
	if !m.Exited() {
		m.Stop()
	}
	detach(m.Dir)
	m.start()
}

// Mounted reports whether dir is a mount point, without touching it.
func Mounted(dir string) bool { return slices.Contains(mountPoints(), dir) }

var mountEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

func mountPoints() []string {
	table, _ := os.ReadFile("/proc/self/mounts")
	var points []string
	for line := range strings.Lines(string(table)) {
		if f := strings.Split(line, " "); len(f) > 1 {
			points = append(points, mountEscapes.Replace(f[1]))
		}
	}
	return points
}

// detach unmounts dir even if it is busy or dead, and reports whether it is gone.
func detach(dir string) bool {
	if !Mounted(dir) || syscall.Unmount(dir, syscall.MNT_DETACH) == nil {
		return true
	}
	return exec.Command("fusermount3", "-uz", dir).Run() == nil || !Mounted(dir)
}
