package rig

import (
	"fmt"
	"os"
	"slices"
	"strings"
)

// holdNamespace sets up a new mount namespace, and stays in it. Copies of
// other tests' mounts would keep those alive, so it lets go of them first.
// /dev/fuse may be root's alone, so the namespace gets one of its own.
const holdNamespace = `
	umount -a -l -t fuse.lbfs 2>/dev/null || true
	findmnt -rno TARGET | grep "^$1/." | sort -r | while read -r point; do
		case $2/ in "$point"/*) ;; *) umount -cl "$point" 2>/dev/null || true ;; esac
	done
	mount -t tmpfs dev "$2"
	mknod -m 666 "$2/fuse" c 10 229
	mount --bind "$2/fuse" /dev/fuse
	echo ready
	exec sleep infinity`

// Private returns a copy of r whose commands run in a mount namespace of their
// own, in which every user can use FUSE. So do those of the Rigs made from it.
// The test itself does not see their mounts. It needs root.
func (r *Rig) Private() *Rig {
	r.t.Helper()
	Need(r.t, Root, FUSE, "unshare", "nsenter", "setpriv", "findmnt")
	root := *r
	root.UID = 0
	holder := root.Start("unshare", "-m", "sh", "-euc", holdNamespace, "sh", os.TempDir(), root.Mkdir("dev"))
	holder.name = "the namespace"
	holder.WaitLog("ready")
	private := *r
	private.namespace = holder.PID()
	return &private
}

// Ordinary returns a Rig whose user is not root, and can mount.
func (r *Rig) Ordinary() *Rig {
	r.t.Helper()
	if Have(Root) {
		return r.Private().As(Nobody)
	}
	Need(r.t, FUSE)
	return r.As(r.UID)
}

// Sees reports whether dir is a mount point for r's commands, without touching it.
func (r *Rig) Sees(dir string) bool {
	if r.namespace == 0 {
		return Mounted(dir)
	}
	table := ReadFile(r.t, fmt.Sprintf("/proc/%d/mounts", r.namespace))
	return slices.ContainsFunc(strings.Split(string(table), "\n"), func(line string) bool {
		fields := strings.Split(line, " ")
		return len(fields) > 1 && mountEscapes.Replace(fields[1]) == dir
	})
}
