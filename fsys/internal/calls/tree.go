//go:build linux

package calls

import (
	"cmp"
	"context"
	"path"
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	// treeReply is the size at which a ListTree ends. The client's link is idle until
	// the first reply is there, and it can ask for the rest beside the files' contents.
	treeReply = 32 << 10

	attrSize = 100 // about the most that an encoded Attr takes, without its Target
)

// listTree runs a List for each folder, so that each waits for its own delegations.
func (c *Conn) listTree(ctx context.Context, r *record.ListTree) error {
	size := 0
	var descend func(dir record.Ref, below string) error
	descend = func(dir record.Ref, below string) error {
		list := &record.List{Dir: dir}
		if err := c.Do(ctx, list); err != nil {
			return err
		}
		entries := list.Reply.Entries
		slices.SortFunc(entries, func(a, b record.Entry) int { return cmp.Compare(a.Name, b.Name) })
		r.Reply = append(r.Reply, record.FolderPage{Path: below, Page: list.Reply.Page})
		size += len(below)
		for _, e := range entries {
			size += len(e.Name) + len(e.Attr.Target) + attrSize
		}
		for _, e := range entries {
			if e.Attr.Mode.IsDir() && size < treeReply && ctx.Err() == nil {
				_ = descend(dir.Child(e.Name, record.ID{}), path.Join(below, e.Name)) // the client's own List will say what is wrong
			}
		}
		return nil
	}
	return descend(r.Dir, "")
}
