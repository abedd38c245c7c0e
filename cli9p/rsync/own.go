package rsync

import (
	"path"
	"slices"
	"strings"
)

// What lbfs keeps in a home folder. A client cannot tell which of a host's
// folders is the home, so these count wherever a path ends in them.
const (
	stateFolder     = ".local/state/lbfs" // running servers write to it
	installedBinary = ".local/bin/lbfs"   // the next run needs it
)

// spareOwnFiles keeps a copy from harming the lbfs that serves it: the state
// folder is neither copied nor deleted, and the host's binary is not deleted.
func (r *run) spareOwnFiles() {
	if !r.Dest.Remote && !r.Sources[0].Remote {
		return
	}
	tops := r.tops()
	isState := func(name string) bool {
		return path.Base(name) == path.Base(stateFolder) &&
			slices.ContainsFunc(tops, func(top string) bool { return endsIn(top, name, stateFolder) })
	}
	hide, protect := r.job.Hide, r.job.Protect
	r.job.Hide = func(name string, isDir bool) bool { return isState(name) || hide(name, isDir) }
	r.job.Protect = func(name string, isDir bool) bool {
		isBinary := r.Dest.Remote && endsIn(r.Dest.Path, name, installedBinary)
		return isBinary || isState(name) || protect != nil && protect(name, isDir)
	}
}

// tops returns the folders, of either side, that the copy's names start from.
func (r *run) tops() []string {
	tops := []string{r.Dest.Path}
	for _, o := range r.Sources {
		top := o.Path
		if !r.Listed {
			it, _ := parseItem(o.Path, r.Relative) // it has been parsed before
			top = it.base
		}
		tops = append(tops, top)
	}
	slices.Sort(tops)
	return slices.Compact(tops)
}

// endsIn reports whether the last elements of top/name are those of tail.
func endsIn(top, name, tail string) bool {
	return strings.HasSuffix(path.Join("/", top, name), "/"+tail)
}
