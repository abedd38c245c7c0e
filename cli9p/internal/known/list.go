package known

import (
	"context"
	"errors"
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// ErrLargeFolder is the answer to a List in the lane Ahead that would take more than one page.
var ErrLargeFolder = errors.New("the folder is too large to be listed ahead")

// List returns the entries of the folder f, by name.
func (f *File) List(ctx context.Context, lane lbfsproto.Lane) ([]Child, error) {
	if children, ok := f.offlineListing(); ok {
		return children, nil
	}
	children, err := f.list(ctx, lane)
	if f.cache.hasGoneOffline(err) {
		if children, ok := f.offlineListing(); ok {
			return children, nil
		}
	}
	return children, err
}

func (f *File) list(ctx context.Context, lane lbfsproto.Lane) ([]Child, error) {
	if err := f.awaitListing(ctx, ""); err != nil {
		return nil, err
	}
	if err := f.relist(ctx, lane, true); err != nil {
		return nil, err
	}
	c, d := f.cache, f.folder
	c.mu.Lock()
	if f.gone {
		c.mu.Unlock()
		return nil, nil
	}
	d.used = c.leases.now()
	c.prune(f)
	if !d.complete || !f.isLeased() || len(d.stale) > maxAlong {
		loading := make(chan struct{})
		d.loading = loading
		c.mu.Unlock()
		return f.load(ctx, lane, loading)
	}
	children := childrenIn(f.entries())
	var asked []*record.Lookup
	for name := range d.stale {
		asked = append(asked, &record.Lookup{Name: name})
	}
	c.mu.Unlock()
	if len(asked) == 0 {
		return children, nil
	}
	return f.amend(ctx, lane, children, asked)
}

// amend looks up the names of a listing that have been called back.
func (f *File) amend(ctx context.Context, lane lbfsproto.Lane, children []Child, asked []*record.Lookup) ([]Child, error) {
	err := f.ask(ctx, lane, func() []record.Record {
		for _, r := range asked {
			r.Dir = f.ref()
		}
		return records(asked)
	}, func(tk ticket) {
		for _, r := range asked {
			children = slices.DeleteFunc(children, func(c Child) bool { return c.Name == r.Name })
			if child := f.bindAll(tk, []*record.Lookup{r}); child != nil {
				children = append(children, Child{r.Name, child})
			}
		}
	})
	return sorted(children), err
}

// load fetches the listing, and then closes loading.
func (f *File) load(ctx context.Context, lane lbfsproto.Lane, loading chan struct{}) (children []Child, err error) {
	err = f.Wherever(ctx, func() (err error) {
		children, err = f.fetchListing(ctx, lane)
		return err
	})
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	close(loading)
	if f.folder.loading == loading {
		f.folder.loading = nil
	}
	return children, err
}

func (f *File) fetchListing(ctx context.Context, lane lbfsproto.Lane) ([]Child, error) {
	c := f.cache
	old := f.oldPage()
	c.mu.Lock()
	tk := c.leases.takeTicket()
	first := &record.List{Dir: f.ref(), Have: digest(old)}
	c.mu.Unlock()

	dir, listing, err := c.fetchPages(ctx, lane, first)
	if first.Reply.Same {
		listing = old
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.leases.returnTicket()
	if err != nil {
		f.folder.large = f.folder.large || errors.Is(err, ErrLargeFolder)
		return nil, err
	}
	return f.fill(tk, &dir, listing), nil
}

// fetchPages returns a folder's attributes and all its entries, starting with the request r.
func (c *Cache) fetchPages(ctx context.Context, lane lbfsproto.Lane, r *record.List) (dir record.Attr, listing []record.Entry, _ error) {
	leased := true
	for {
		if err := c.server.Call(ctx, lane, r); err != nil {
			return dir, nil, err
		}
		leased = leased && r.Reply.Dir.Leased
		listing = append(listing, r.Reply.Entries...)
		if r.Reply.Next == 0 {
			dir = r.Reply.Dir
			dir.Leased = leased
			return dir, listing, nil
		}
		if lane == lbfsproto.Ahead { // a guess does not pay for more, and lookups must not wait for it
			return dir, nil, ErrLargeFolder
		}
		r = &record.List{Dir: r.Dir, Cookie: r.Reply.Next}
	}
}

// oldPage returns entries for the server to confirm, or nil. It takes Cache.mu.
func (f *File) oldPage() []record.Entry {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	if old := f.oldListing(); old != nil && len(old.entries) <= record.MaxEntries {
		return old.entries
	}
	return nil
}

func digest(listing []record.Entry) record.Stamp {
	if listing == nil {
		return 0
	}
	return record.Digest(listing)
}
