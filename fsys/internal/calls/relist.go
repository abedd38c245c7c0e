//go:build linux

package calls

import (
	"github.com/lbfs9p/lbfs/internal/listdiff"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxRelistedEntries = 1 << 18 // in one folder
	maxNewsBytes       = maxReply - 64<<10
	guessedNewsBytes   = 1 << 10 // for each folder that is asked about
)

// relist passes over any folder that it cannot answer for, so that the client
// meets the reason when it lists that.
func (c *call) relist(r *record.Relist) error {
	r.Reply = make([]record.ListingNews, len(r.Folders))
	if c.s.holder == nil {
		return nil
	}
	room := maxNewsBytes
	for i := range r.Folders {
		old := &r.Folders[i]
		ref, limit := record.Ref{Path: old.Path, ID: r.First}, maxRelistedEntries
		if i > 0 { // a guess does not pay for a folder that has grown much
			ref.ID = record.ID{}
			limit = min(limit, 2*min(old.Count, limit)+smallFolder)
			room = min(room, 16*guessedNewsBytes+guessedNewsBytes*len(r.Folders))
		}
		dir, entries, ok := c.wholeListing(ref, limit)
		if !ok {
			continue
		}
		news := listdiff.News(old, &dir, entries)
		if size := sizeOf(&news); size <= room {
			r.Reply[i] = news
			room -= size
		}
	}
	return nil
}

// sizeOf returns no less than the bytes that news takes, past its flags.
func sizeOf(news *record.ListingNews) int {
	const attrSize = 120
	if news.Same {
		return 0
	}
	size := 2*attrSize + 4*len(news.Sketch)
	for _, e := range news.Newer {
		size += attrSize + len(e.Name) + len(e.Attr.Target)
	}
	return size
}

// wholeListing leases a folder and lists it, unless it has more than about limit entries.
func (c *call) wholeListing(ref record.Ref, limit int) (dir record.Attr, entries []record.Entry, ok bool) {
	d, err := c.folder(ref)
	if err != nil || c.ctx.Err() != nil {
		d.fd.Close()
		return dir, nil, false
	}
	defer d.fd.Close()
	if !c.s.holder.GrantEntry(d.fd, d.id, d.path, "") { // or else it would be read for nothing
		return dir, nil, false
	}
	for cookie := uint64(0); len(entries) <= limit; {
		var page record.Page
		dir, page, err = c.page(d, cookie, 0, record.MaxEntries, false)
		if err != nil || !dir.Leased {
			break
		}
		entries = append(entries, page.Entries...)
		cookie = page.Next
		if cookie == 0 {
			return dir, entries, true
		}
	}
	return dir, nil, false
}
