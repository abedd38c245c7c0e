package known

import (
	"context"
	"errors"
	"slices"
	"strings"
	"weak"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A File is a file or folder of the server's, in the latest state that was heard of.
type File struct {
	// View is for the package's user, who guards it. It lives as long as the File.
	View any

	// These never change.
	cache  *Cache
	id     record.ID
	folder *folder // nil unless it is one

	attr     record.Attr
	learned  Tick   // when attr came
	run      uint32 // and from which run of the server
	leased   uint64 // the generation of the lease that covers attr, or zero
	written  bool
	edition  uint32
	gone     bool
	places   []Place // where it has been seen, the latest first; none for the root
	lastPath string  // of a file that has no places, since it is known only from an earlier process
}

// A Place is an entry of a folder.
type Place struct {
	Dir  *File
	Name string
}

// State is what is known of a File at one moment.
type State struct {
	Attr    record.Attr
	Learned Tick
	Run     uint32 // of the server that gave Attr
	Trusted bool   // Attr can be used without asking
	Gone    bool   // it has no name left

	// Contents can change without a new stamp. Written says that they may have
	// since Attr came, and Edition counts the times that they did.
	Written bool
	Edition uint32
}

func (c *Cache) newFile(a *record.Attr) *File {
	f := &File{cache: c, id: a.ID, attr: *a, run: c.run}
	if a.Mode.IsDir() {
		f.folder = &folder{}
	}
	c.files[a.ID.Ino] = weak.Make(f)
	return f
}

// file returns the file that has an inode number, ready to be changed, or nil if none is alive.
func (c *Cache) file(ino uint64) *File {
	f := c.files[ino].Value()
	if f != nil {
		f.unpackHome()
	}
	return f
}

// Find returns the file that has an inode number, or nil if nothing is known of it.
func (c *Cache) Find(ino uint64) *File {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.file(ino)
}

// Remember returns a file that an earlier process knew at a path. Nothing about it is trusted.
func (c *Cache) Remember(path string, a *record.Attr) *File {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f := c.file(a.ID.Ino); f != nil && f.id == a.ID {
		return f
	}
	f := c.newFile(a)
	f.lastPath = path
	return f
}

// ID returns the server's name for the file.
func (f *File) ID() record.ID { return f.id }

// IsDir reports whether f is a folder.
func (f *File) IsDir() bool { return f.folder != nil }

// State returns what is known, without asking the server.
func (f *File) State() State {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return State{
		Attr: f.attr, Learned: f.learned, Run: f.run, Trusted: f.isTrusted(), Gone: f.gone,
		Written: f.written, Edition: f.edition,
	}
}

// Place returns where f was last seen. The root has none.
func (f *File) Place() Place {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.place()
}

// Places returns the entries that are trusted to lead to f.
func (f *File) Places() []Place {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(f.places), func(p Place) bool { return p.Dir.trustedEntry(p.Name) != f })
}

func (f *File) place() Place {
	if len(f.places) == 0 {
		return Place{}
	}
	return f.places[0]
}

// seenAt notes a name of f's.
func (f *File) seenAt(p Place) {
	if f.place() == p || f == f.cache.Root {
		return
	}
	f.unpackHome()
	if f.folder != nil {
		// Replies from before and after others' renames could tie a loop.
		for above := p.Dir; above != nil; above = above.place().Dir {
			if above == f {
				return
			}
		}
		f.places = nil
	}
	f.places = slices.DeleteFunc(f.places, func(old Place) bool {
		return old == p || old.Dir.entries()[old.Name].file != f
	})
	f.places = slices.Insert(f.places, 0, p)
}

// lost notes that a name is no longer f's. Its last is kept, for want of a better.
func (f *File) lost(p Place) {
	if len(f.places) > 1 {
		f.places = slices.DeleteFunc(f.places, func(old Place) bool { return old == p })
	}
}

func (f *File) path() string {
	var names []string
	for at := f; at != f.cache.Root; at = at.places[0].Dir {
		if len(at.places) == 0 {
			names = append(names, at.lastPath)
			break
		}
		names = append(names, at.places[0].Name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

func (f *File) ref() record.Ref {
	if f == f.cache.Root {
		return record.Ref{}
	}
	return record.Ref{Path: f.path(), ID: f.id}
}

// Ref returns how a record names f.
func (f *File) Ref() record.Ref {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.ref()
}

// MarkGone notes that the server no longer has f under any name.
func (f *File) MarkGone() {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.markGone()
}

func (f *File) markGone() {
	f.unpackHome()
	f.gone = true
	f.leased = 0
	f.learned = f.cache.leases.now()
}

// Doubt makes the next Refresh ask the server.
func (f *File) Doubt() {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.unpackHome()
	f.leased = 0
}

// learn takes in attributes from a reply, and returns the file that has them.
// leased says that a lease covers them and has not been called back.
func (c *Cache) learn(tk ticket, a *record.Attr, leased bool) *File {
	f := c.file(a.ID.Ino)
	switch {
	case f == nil || f.id != a.ID || f.attr.Mode.FileType() != a.Mode.FileType() || f.gone && f.learned <= tk.at:
		f = c.newFile(a)
	case f.gone || f.learned > tk.at && a.CTime.Time().Before(f.attr.CTime.Time()): // a later reply has overtaken this one
		return f
	case f.written && a.Mode.IsRegular() && a.Stamp() == f.attr.Stamp():
		c.disk.Distrust(a.Stamp())
		f.edition++
	}
	if home := f.place().Dir; home != nil && f.attr != *a {
		home.noteUnsaved()
	}
	f.attr = *a
	f.attr.Sole = false
	f.run = c.run
	f.written = false
	f.learned = c.leases.now()
	f.leased = 0
	if leased && a.Leased && c.leases.isIntact(tk, key{a.ID.Ino, ownAttrs}) {
		f.leased = c.leases.generation
	}
	return f
}

// Wherever runs try, and runs it again if it fails because a folder above f has been renamed.
func (f *File) Wherever(ctx context.Context, try func() error) error {
	err := try()
	if errors.Is(err, linux.ESTALE) && f.relocate(ctx) {
		return try()
	}
	return err
}

// relocate reports whether it has found a new path for f's folder.
func (f *File) relocate(ctx context.Context) bool {
	c := f.cache
	parent := f.Place().Dir
	if parent == nil || parent == c.Root {
		return false
	}
	r := &record.Locate{ID: parent.id}
	if c.server.Call(ctx, lbfsproto.Urgent, r) != nil || r.Reply.Path == parent.Ref().Path {
		return false
	}
	at := c.Root
	for name := range strings.SplitSeq(r.Reply.Path, "/") {
		if at == nil || at.folder == nil {
			return false
		}
		at, _ = at.Lookup(ctx, name) // nil on failure
	}
	return at == parent
}
