//go:build linux

package calls

import (
	"errors"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// smallFolder is the most entries that a Lookup brings along.
const smallFolder = 512

// A folder is one that a record names. Its lease is always granted before
// anything is looked at, so that no change can fall between the two.
type folder struct {
	fd   host.FD
	id   record.ID
	path string // from the export's root
}

func (c *call) folder(ref record.Ref) (folder, error) {
	fd, a, err := c.find(&ref)
	if err == nil && !a.Mode.IsDir() {
		fd.Close()
		err = unix.ENOTDIR
	}
	return folder{fd, a.ID, c.Full(ref.Path)}, err
}

func (d folder) entry(name string) core.Entry {
	if d.path == "" {
		return core.Entry{Dir: d.fd, Name: name, Path: name}
	}
	return core.Entry{Dir: d.fd, Name: name, Path: d.path + "/" + name}
}

// look leases a folder and one entry. It returns the attributes of both; the
// entry's are nil if it is absent or name is empty.
func (c *call) look(d folder, name string) (dir record.Attr, file *record.Attr, err error) {
	leased := c.s.holder.GrantEntry(d.fd, d.id, d.path, name)
	if dir, err = c.folderAttr(d.fd); err == nil && name != "" {
		file, err = c.describe(d, name, leased)
	}
	dir.Leased = leased
	dir.Sole = leased && err == nil && c.offer(d)
	return dir, file, err
}

// folderAttr returns the attributes of a folder that has just been leased.
func (c *call) folderAttr(fd host.FD) (record.Attr, error) {
	a, err := c.attr(fd)
	if err == nil {
		c.s.holder.Saw(a.ID.Ino, "", &a)
	}
	return a, err
}

// describe returns the attributes of an entry, or nil if it is absent.
func (c *call) describe(d folder, name string, leased bool) (*record.Attr, error) {
	a, err := c.Tree.StatAt(d.fd, name)
	if err == nil && leased && lease.NeedsOwn(&a) {
		var fd host.FD
		if fd, a, err = c.Tree.Find(d.fd, name, record.ID{}); err == nil {
			leased = c.s.holder.GrantAttr(fd, &a, d.entry(name).Path)
			a, err = c.Tree.Stat(fd)
			fd.Close()
		}
	}
	if err == nil && a.Mode.IsRegular() { // the state and its Rewrite must not straddle a commit
		id, v := a.ID, c.Views.Open(a.ID.Ino)
		err = v.Hold(func(view.Version) (err error) {
			if a, err = c.Tree.StatAt(d.fd, name); err == nil && a.ID == id {
				err = c.complete(d.fd, name, &a)
			}
			return err
		})
		v.Close()
		if err == nil && a.ID != id {
			return c.describe(d, name, leased)
		}
	} else if err == nil {
		if err = c.complete(d.fd, name, &a); errors.Is(err, unix.EINVAL) { // no longer a symbolic link
			return c.describe(d, name, leased)
		}
	}
	if errors.Is(err, unix.ENOENT) {
		c.s.holder.Saw(d.id.Ino, name, nil)
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	c.s.holder.Saw(d.id.Ino, name, &a)
	if lease.NeedsOwn(&a) {
		c.s.holder.Saw(a.ID.Ino, "", &a)
	}
	a.Leased = leased && !c.Leases.IsMounted(d.fd, name, &a) && c.s.holder.Shown(d.id.Ino, &a)
	c.sole = c.sole || a.Leased && a.NLink > 1 && !a.Mode.IsDir()
	return &a, nil
}

func (c *call) lookup(r *record.Lookup) error {
	d, err := c.folder(r.Dir)
	if err != nil {
		return err
	}
	defer d.fd.Close()
	if r.Reply.Dir, r.Reply.File, err = c.look(d, r.Name); err != nil || !r.Listing || !r.Reply.Dir.Leased {
		return err
	}
	// A folder that can be searched but not read still answers for the one name.
	if dir, page, err := c.page(d, 0, r.Have, smallFolder, true); err == nil && page.Next == 0 {
		r.Reply.Dir, r.Reply.File, r.Reply.Page = dir, nil, &page
	}
	return nil
}

func (c *call) list(r *record.List) error {
	d, err := c.folder(r.Dir)
	if err != nil {
		return err
	}
	defer d.fd.Close()
	r.Reply.Dir, r.Reply.Page, err = c.page(d, r.Cookie, r.Have, record.MaxEntries, false)
	return err
}

func (c *call) names(r *record.Names) error {
	d, err := c.folder(r.Dir)
	if err != nil {
		return err
	}
	defer d.fd.Close()
	fd, err := d.fd.Peek()
	if err != nil {
		return err
	}
	defer fd.Close()
	entries, next, err := fd.Names(r.Cookie, record.MaxEntries)
	r.Reply.Next = next
	for _, e := range entries {
		if _, err := c.Tree.StatAt(d.fd, e.Name); errors.Is(err, unix.ENOENT) { // it is hidden from clients
			continue
		}
		ino, _ := c.Tree.InoNear(d.id, e)
		r.Reply.Entries = append(r.Reply.Entries, record.Name{Name: e.Name, Ino: ino, Type: p9.FileMode(e.Type) << 12})
	}
	return err
}

// page leases a folder and lists up to limit entries. If onlyWhole is set and
// there are more, it does not look at them.
func (c *call) page(d folder, cookie uint64, have record.Stamp, limit int, onlyWhole bool) (dir record.Attr, p record.Page, err error) {
	fd, err := d.fd.Peek()
	if err != nil {
		return dir, p, err
	}
	defer fd.Close()
	leased := c.s.holder.GrantListing(d.fd, d.id, d.path)
	if dir, err = c.folderAttr(fd); err != nil {
		return dir, p, err
	}
	dir.Leased = leased
	names, next, err := fd.Names(cookie, limit)
	if p.Next = next; err != nil || onlyWhole && next != 0 {
		return dir, p, err
	}
	size := 0
	for i, e := range names {
		a, err := c.describe(d, e.Name, leased)
		if err != nil {
			return dir, p, err
		} else if a == nil {
			continue
		}
		p.Entries = append(p.Entries, record.Entry{Name: e.Name, Attr: *a})
		if size += len(e.Name) + len(a.Target); size > record.MaxData && i < len(names)-1 {
			p.Next = e.Next
			break
		}
	}
	dir.Sole = leased && c.offer(d)
	if cookie == 0 && p.Next == 0 && have == record.Digest(p.Entries) {
		p = record.Page{Same: true}
	}
	return dir, p, nil
}

func (c *call) stat(r *record.Stat) error {
	h, err := c.file(&r.File)
	if err != nil {
		return err
	}
	defer h.release()
	if r.Write {
		if err := errors.Join(c.Writable(), unix.Access(h.fd.Proc(), unix.W_OK)); err != nil {
			return err
		}
	}
	if r.Read && !h.readable {
		if err := unix.Access(h.fd.Proc(), unix.R_OK); err != nil {
			return err
		}
	}
	r.Reply, err = c.version(h, r.Latest)
	return err
}

// version returns the attributes of what h shows, after moving it to the present if latest is set.
func (c *call) version(h *held, latest bool) (a record.Attr, err error) {
	if h.view == nil {
		return c.attr(h.fd)
	}
	if latest {
		h.view.CatchUp()
	}
	err = h.view.Hold(func(v view.Version) error {
		if a, err = c.attr(h.fd); v.Old() != nil {
			links := a.NLink
			a = *v.Old()
			a.NLink = links
		}
		return err
	})
	return a, err
}

func (c *call) locate(r *record.Locate) error {
	ref := record.Ref{ID: r.ID}
	fd, _, err := c.find(&ref)
	fd.Close()
	if errors.Is(err, unix.ESTALE) && r.Thorough {
		ref.Path, err = c.search(r.ID)
	}
	r.Reply.Path = ref.Path
	return err
}

func (c *call) xattrs(r *record.Xattrs) error {
	h, err := c.file(&r.File)
	if err != nil {
		return err
	}
	defer h.release()
	names, err := h.fd.ListXattrs()
	size := 0
	for _, name := range names {
		value, err := h.fd.GetXattr(name)
		if errors.Is(err, unix.ENODATA) {
			continue
		} else if err != nil {
			return err
		}
		if size += len(value); size > maxReply {
			return unix.E2BIG
		}
		r.Reply = append(r.Reply, record.Xattr{Name: name, Value: value})
	}
	return err
}

func (c *call) statFS(r *record.StatFS) error {
	h, err := c.file(&r.File)
	if err != nil {
		return err
	}
	defer h.release()
	r.Reply, err = h.fd.StatFS()
	return err
}
