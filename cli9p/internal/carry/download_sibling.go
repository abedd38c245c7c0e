package carry

import (
	"path"

	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/internal/deflated"
)

// sibling returns the file beside a new one that it may be an edit of: a deflated
// one with its extension, and closest to its size. Such files share few chunks,
// so that nothing else would find it. The result is empty if there is none.
func (d *Download) sibling(t *mirror.Transfer) (best mirror.File) {
	const maxEntries = 2048
	if t.Src.Size < deflated.WorthSeeking || path.Ext(t.Dst.Path) == "" || path.Dir(t.Dst.Path) != "." {
		return best
	}
	top, release, err := d.Dest.Folder("")
	if err != nil {
		return best
	}
	defer release()
	dir, err := top.Open(".")
	if err != nil {
		return best
	}
	defer dir.Close()
	entries, _ := dir.ReadDir(maxEntries) // what cannot be listed supplies nothing
	distance := func(size int64) int64 { return max(size-t.Src.Size, t.Src.Size-size) }
	for _, e := range entries {
		if !e.Type().IsRegular() || path.Ext(e.Name()) != path.Ext(t.Dst.Path) {
			continue
		}
		file, info, err := d.Dest.Open(e.Name())
		if err != nil {
			continue
		}
		size := info.Size()
		if deflated.IsAboutAsLong(size, t.Src.Size) && distance(size) < distance(best.Size) && deflated.MayHaveStreams(file, size) {
			best.Path = e.Name()
			best.Size = size
		}
		file.Close()
	}
	return best
}
