package known

import (
	"context"
	"errors"
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxAlong is how many called-back names are looked up in one call.
const maxAlong = 32

// ErrMoved means that a file is no longer where it was seen.
var ErrMoved = errors.New("the file is not where it was")

// Entry returns what a name in the folder f led to when that was last heard, and
// whether that can be trusted. The attributes of what it leads to may still be stale.
func (f *File) Entry(name string) (child *File, trusted bool) {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	f.folder.used = c.leases.now()
	c.prune(f)
	child, trusted = f.cachedEntry(name)
	if !trusted {
		return f.entries()[name].file, false
	}
	if child != nil {
		child.seenAt(Place{f, name})
	}
	return child, true
}

// LacksListing reports whether a lookup in the folder f that has to ask would ask for all entries.
func (f *File) LacksListing() bool {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.lacksListing()
}

func (f *File) lacksListing() bool {
	c, d := f.cache, f.folder
	return !d.large && (!d.complete || d.leased != c.leases.generation) && c.hasLeases
}

// Lookup returns the entry name of the folder f, or nil if there is none. Unless
// the entry is a folder, its attributes are current too.
func (f *File) Lookup(ctx context.Context, name string) (*File, error) {
	child, err := f.lookup(ctx, name)
	if f.cache.hasGoneOffline(err) {
		return f.lookup(ctx, name)
	}
	return child, err
}

func (f *File) lookup(ctx context.Context, name string) (*File, error) {
	if err := f.awaitListing(ctx, name); err != nil {
		return nil, err
	}
	child, isCurrent := f.currentEntry(name)
	if !isCurrent {
		if err := f.relist(ctx, lbfsproto.Urgent, false); err != nil {
			return nil, err
		}
		child, isCurrent = f.currentEntry(name)
	}
	switch {
	case isCurrent:
		return child, nil
	case f.State().Gone:
		return nil, nil
	case f.LacksListing():
		return f.lookupWithListing(ctx, name)
	}
	var asked []*record.Lookup
	err := f.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		asked = append([]*record.Lookup{{Dir: f.ref(), Name: name}}, f.staleLookups(name)...)
		return records(asked)
	}, func(tk ticket) {
		child = f.bindAll(tk, asked)
	})
	if err != nil {
		return nil, err
	}
	return child, nil
}

// currentEntry is Entry, but for what is not a folder its attributes must be trusted too.
func (f *File) currentEntry(name string) (child *File, ok bool) {
	child, trusted := f.Entry(name)
	return child, trusted && (child == nil || child.IsDir() || child.State().Trusted)
}

// lookupWithListing asks for all of a small folder, since a program that wants one name will want more.
func (f *File) lookupWithListing(ctx context.Context, name string) (child *File, _ error) {
	old := f.oldPage()
	var r *record.Lookup
	err := f.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		r = &record.Lookup{Dir: f.ref(), Name: name, Listing: true, Have: digest(old)}
		return []record.Record{r}
	}, func(tk ticket) {
		switch page := r.Reply.Page; {
		case page == nil:
			f.folder.large = true
			child = f.bindAll(tk, []*record.Lookup{r})
			return
		case page.Same:
			f.fill(tk, &r.Reply.Dir, old)
		default:
			f.fill(tk, &r.Reply.Dir, page.Entries)
		}
		child = f.entries()[name].file
	})
	return child, err
}

// awaitListing waits for a listing that is on its way, if it could answer for
// name. An empty name stands for all.
func (f *File) awaitListing(ctx context.Context, name string) error {
	f.cache.mu.Lock()
	loading := f.folder.loading
	if loading != nil && name != "" {
		if _, ok := f.cachedEntry(name); ok || f.folder.large {
			loading = nil
		}
	}
	f.cache.mu.Unlock()
	if loading == nil {
		return nil
	}
	select {
	case <-loading:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// staleLookups asks about some of the names that have been called back, since a program that wants one will want more.
func (f *File) staleLookups(except string) (asked []*record.Lookup) {
	for name := range f.folder.stale {
		if len(asked) == maxAlong || !f.folder.complete {
			break
		}
		if name != except && f.cache.leases.busy[key{f.id.Ino, name}] == 0 {
			asked = append(asked, &record.Lookup{Dir: f.ref(), Name: name})
		}
	}
	return asked
}

// bindAll takes in the replies, and returns what the first name leads to.
func (f *File) bindAll(tk ticket, asked []*record.Lookup) (first *File) {
	for _, r := range slices.Backward(asked) {
		first = f.bind(tk, r.Name, r.Reply.File, f.renew(tk, &r.Reply.Dir))
	}
	f.cache.prune(f)
	return first
}

func records(lookups []*record.Lookup) []record.Record {
	call := make([]record.Record, len(lookups))
	for i, r := range lookups {
		call[i] = r
	}
	return call
}

// Refresh makes f's attributes current. For what is not a folder it asks by
// name, and fails with ErrMoved if the name no longer leads to f.
func (f *File) Refresh(ctx context.Context) error {
	err := f.refresh(ctx)
	if f.cache.hasGoneOffline(err) {
		return f.refresh(ctx)
	}
	return err
}

func (f *File) refresh(ctx context.Context) error {
	state := f.State()
	place := f.Place()
	switch {
	case state.Trusted:
		return nil
	case f.IsDir():
		if err := f.relist(ctx, lbfsproto.Urgent, false); err != nil || f.State().Trusted {
			return err
		}
		return f.refreshFolder(ctx, true)
	case place.Dir == nil || state.Gone:
		return ErrMoved
	}
	now, err := place.Dir.Lookup(ctx, place.Name)
	if err == nil && now != f {
		return ErrMoved
	}
	return err
}

// refreshFolder may take along the entries that have been called back: a path
// that leads through a changed folder is likely to end at one of them.
func (f *File) refreshFolder(ctx context.Context, withEntries bool) error {
	var own *record.Lookup
	var entries []*record.Lookup
	err := f.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		own = &record.Lookup{Dir: f.ref()}
		if withEntries && f.isLeased() {
			entries = f.staleLookups("")
		}
		return append([]record.Record{own}, records(entries)...)
	}, func(tk ticket) {
		f.renew(tk, &own.Reply.Dir)
		f.bindAll(tk, entries)
	})
	if _, refused := errors.AsType[*record.Error](err); refused && len(entries) > 0 && own.Reply.Dir.ID == f.id {
		return f.refreshFolder(ctx, false) // as when the folder can no longer be searched
	}
	return err
}
