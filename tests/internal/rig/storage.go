//go:build linux

package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// Shared mounts dir elsewhere as NFS would: inotify hears nothing there of what
// is done in dir, and the kernel keeps attributes for a minute.
func (r *Rig) Shared(dir string) (mounted string) {
	r.t.Helper()
	Need(r.t, FUSE, "bindfs")
	mounted = r.Mkdir("shared")
	p := r.Start("bindfs", "-f", "--multithreaded", "--no-allow-other", "-o", "attr_timeout=60,entry_timeout=0,negative_timeout=0", dir, mounted)
	p.Await("bindfs to mount", func() bool { return Mounted(mounted) })
	r.t.Cleanup(func() {
		p.Signal(syscall.SIGTERM)
		p.Wait()
	})
	return mounted
}

// WithWatches returns a copy of r whose lbfs runs as a user that may have only that many inotify watches.
func (r *Rig) WithWatches(limit int) *Rig {
	r.t.Helper()
	Need(r.t, Root, "unshare")
	limited := *r
	limited.Bin = filepath.Join(r.Mkdir("limited"), "lbfs")
	const script = "#!/bin/sh\nexec unshare -Ur sh -ec 'echo %d >/proc/sys/user/max_inotify_watches; exec \"$0\" \"$@\"' %q \"$@\"\n"
	WriteFile(r.t, limited.Bin, fmt.Sprintf(script, limit, r.Bin))
	if err := os.Chmod(limited.Bin, 0o755); err != nil {
		r.t.Fatalf("%v", err)
	}
	return &limited
}

// WholeSeconds returns a folder on a disk whose inodes are too small for fractions of a second.
func (r *Rig) WholeSeconds() string {
	r.t.Helper()
	return r.Disk(1<<30, "-I", "128").Dir
}
