//go:build linux

package calls

import (
	"cmp"
	"path"
	"slices"

	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/internal/deflated"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxNeighbours = 2048 // entries of a folder that are looked at
	maxResembling = 3    // of those, that are read
)

// resemble looks for the file that a new one is an edit of.
func (c *call) resemble(r *record.Resemble) {
	best := 0
	for _, candidate := range c.aboutAsLong(r.Dir, r.Size) {
		if score := c.likeness(candidate, r); score > best {
			best = score
			r.Reply = candidate
		}
	}
}

// aboutAsLong returns the regular files of a folder that are closest to a size. What cannot be read has none.
func (c *call) aboutAsLong(dir string, size int64) (found []record.Earlier) {
	held, _, err := c.Tree.Find(c.Root, dir, record.ID{})
	if err != nil {
		return nil
	}
	defer held.Close()
	if a, err := c.Tree.Stat(held); err != nil || !a.Mode.IsDir() {
		return nil
	}
	fd, err := held.Peek()
	if err != nil {
		return nil
	}
	defer fd.Close()
	entries, _, _ := fd.Names(0, maxNeighbours)
	for _, e := range entries {
		if a, err := c.Tree.StatAt(held, e.Name); err == nil && a.Mode.IsRegular() && deflated.IsAboutAsLong(a.Size, size) {
			found = append(found, record.Earlier{Source: record.Source{Path: path.Join(dir, e.Name), Stamp: a.Stamp()}, Size: a.Size})
		}
	}
	distance := func(e record.Earlier) int64 { return max(e.Size-size, size-e.Size) }
	slices.SortFunc(found, func(a, b record.Earlier) int { return cmp.Compare(distance(a), distance(b)) })
	return found[:min(len(found), maxResembling)]
}

// likeness counts the streams that a file shares with the new one, and one more if they open alike.
func (c *call) likeness(candidate record.Earlier, r *record.Resemble) (score int) {
	file := c.atPath(candidate.Source)
	if file == host.None {
		return 0
	}
	defer file.Close()
	streams := deflated.Longest(deflated.Find(file, candidate.Size), maxListedStreams)
	if len(streams) == 0 {
		return 0
	}
	for _, s := range streams {
		if slices.Contains(r.Keys, s.Key) {
			score++
		}
	}
	weight := deflated.Bound([]record.Range{{Len: candidate.Size}})
	if c.server.inflating.Acquire(c.ctx, weight) != nil {
		return 0
	}
	defer c.server.inflating.Release(weight)
	if len(delta.Signature(r.Opening).Match(deflated.Opening(file, streams))) > 0 {
		score++
	}
	return score
}
