package plain

// A commit that replaces all of a file is made under a temporary name and
// renamed, which is atomic but gives the file a new ID. Where that would part
// it from its other links, its pins, its owner or its extended attributes, and
// for a commit to part of a file, the file is written in place.

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var (
	errChanged = &record.Error{Errno: linux.EDEADLK, Text: "the file has changed since it was read"}
	errInPlace = errors.New("a new file cannot stand in for this one")
)

func (r *Remote) commitTmp(ctx context.Context, c *record.CommitTmp) (err error) {
	if c.Locked != 0 {
		return &record.Error{Errno: linux.ENOLCK, Text: "the lock that covered these writes was lost with its lease"}
	}
	data := content{extents: c.Extents, keep: c.Keep, size: c.Size}
	if len(c.Extents) > 0 {
		if data.spool, err = r.spool(c.Tmp); err != nil {
			return err
		} else if err := data.spool.check(c); err != nil {
			return err
		}
	}
	c.Reply.Before, c.Reply.File, c.Reply.Conflict = 0, record.Attr{}, ""
	for tries := 1; ; tries++ { // another of our commits may replace the file while this one waits
		var again bool
		if again, err = r.commit(ctx, c, data); !again || tries == 100 {
			break
		}
	}
	if err == nil {
		r.dropTmp(c.Tmp)
	}
	return err
}

// commit makes one attempt. If again is set, it has changed nothing, and another may succeed.
func (r *Remote) commit(ctx context.Context, c *record.CommitTmp, data content) (again bool, err error) {
	first, err := r.resolve(ctx, c.File)
	switch {
	case absent(err) && c.Base != 0 && (c.Policy == record.Win || c.Policy == record.Yield):
		return false, r.yield(ctx, c, data, nil)
	case absent(err) && c.Create != 0:
		err := r.replace(ctx, c, data, nil)
		return errors.Is(err, linux.EEXIST), err
	case err != nil:
		return false, err
	}
	r.free(first.fid)
	done, err := r.commits.take(ctx, first.ID)
	if err != nil {
		return false, err
	}
	defer done()
	old, err := r.resolve(ctx, c.File)
	if err != nil {
		return absent(err), err
	}
	defer r.free(old.fid)
	if old.ID != first.ID {
		return true, errChanged
	}
	return false, r.apply(ctx, c, data, old)
}

func (r *Remote) apply(ctx context.Context, c *record.CommitTmp, data content, old node) error {
	if err := regular(old.Mode); err != nil {
		return err
	}
	switch changed := c.Base != 0 && c.Base != old.Stamp(); {
	case old.NLink == 0:
		return linux.ESTALE
	case changed && c.Policy == record.Insist:
		return errChanged
	case changed && c.Policy == record.Yield:
		c.Reply.File = old.Attr
		return r.yield(ctx, c, data, &old)
	}
	flags := p9.WriteOnly
	if c.Policy == record.Append {
		flags |= lbfsproto.OpenAppend
	} else if c.Policy == record.Merge && !c.Resized {
		if data.keep, data.size = old.Size, old.Size; len(c.Extents) > 0 {
			data.size = max(old.Size, c.Extents[len(c.Extents)-1].End())
		}
	}
	restore := func() error { return nil }
	fid, err := r.open(ctx, old, flags)
	if errors.Is(err, linux.EACCES) && c.Override && r.set(ctx, old.fid, record.Set{HasMode: true, Mode: old.Mode | 0o200}) == nil {
		// The mode stays changed while the file is written, since diod truncates by path.
		restore = func() error { return r.tidy(ctx, old.fid, record.Set{HasMode: true, Mode: old.Mode}) }
		fid, err = r.open(ctx, old, flags)
	}
	if err != nil {
		return errors.Join(err, restore())
	}
	defer r.free(fid)
	if data.keep == 0 && c.Policy < record.Merge && old.NLink == 1 && !r.isPinned(old.ID) {
		if err := r.replace(ctx, c, data, &old); !errors.Is(err, errInPlace) {
			if err != nil {
				return errors.Join(err, restore())
			}
			c.Reply.Before = old.Stamp()
			return nil
		}
	}
	if c.Policy == record.Append {
		err = r.extend(ctx, fid, old.Size, data)
		data.size += old.Size
	} else {
		err = r.pour(ctx, fid, old.Size, data)
	}
	if err = errors.Join(err, restore()); err == nil {
		c.Reply.File, err = r.finish(ctx, fid, c.Set)
	}
	if err == nil && c.Reply.File.Size == data.size { // else another client wrote too
		c.Reply.Before = old.Stamp()
	}
	return err
}

// tidy undoes a change of attributes, even if ctx has ended.
func (r *Remote) tidy(ctx context.Context, fid lbfsproto.Fid, s record.Set) error {
	ctx, cancel := aftermath(ctx)
	defer cancel()
	return r.set(ctx, fid, s)
}

func aftermath(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
}

// finish sets the attributes that ride on a commit, and makes the file durable.
// A refusal of the attributes must not cost the data.
func (r *Remote) finish(ctx context.Context, fid lbfsproto.Fid, s record.Set) (record.Attr, error) {
	if err := optional(r.set(ctx, fid, s)); err != nil {
		return record.Attr{}, err
	}
	if err := r.send(ctx, &lbfsproto.Tfsync{Fid: fid}); err != nil && !unsupported(err) {
		return record.Attr{}, err
	}
	return r.attr(ctx, fid)
}

// replace makes a whole new file, in place of old or, if that is nil, of nothing.
func (r *Remote) replace(ctx context.Context, c *record.CommitTmp, data content, old *node) error {
	at, name := split(c.File.Path)
	dir, err := r.folder(ctx, record.Ref{Path: at})
	if err != nil {
		return err
	}
	defer r.free(dir.fid)
	tmp, mode := ".lbfs-"+rand.Text()[:16], c.Create
	if old != nil {
		mode = old.Mode
	}
	fid, err := r.create(ctx, dir.fid, tmp, 0o600)
	if old != nil && (errors.Is(err, linux.EACCES) || errors.Is(err, linux.EPERM)) {
		return errInPlace
	} else if err != nil {
		return err
	}
	defer r.free(fid)
	err = func() error {
		if old != nil {
			if err := r.imitate(ctx, dir.fid, tmp, *old); err != nil {
				return err
			}
		}
		if err := r.pour(ctx, fid, 0, data); err != nil {
			return err
		}
		if err := optional(r.set(ctx, fid, record.Set{HasMode: true, Mode: mode})); err != nil {
			return err
		}
		if c.Reply.File, err = r.finish(ctx, fid, c.Set); err != nil {
			return err
		}
		// The upload may have taken long, so the name is looked at again.
		switch now, err := r.entry(ctx, dir.fid, name); {
		case err != nil:
			return err
		case old == nil && now != nil:
			return linux.EEXIST
		case old != nil && c.Base != 0 && c.Policy == record.Insist && (now == nil || now.ID != old.ID || now.MTime != old.MTime):
			return errChanged
		}
		return r.move(ctx, dir.fid, tmp, dir.fid, name)
	}()
	if err != nil {
		r.discard(ctx, dir.fid, tmp)
		return err
	}
	if err := r.syncFolder(ctx, dir); err != nil {
		return err
	}
	now, err := r.entry(ctx, dir.fid, name) // a rename changes the stamp
	if was := &c.Reply.File; now != nil && now.ID == was.ID && now.MTime == was.MTime && now.Size == was.Size {
		*was = *now
	}
	return optional(err)
}

// imitate gives a new file the owner and the extended attributes of old.
func (r *Remote) imitate(ctx context.Context, dir lbfsproto.Fid, name string, old node) error {
	n, err := r.reach(ctx, dir, name)
	if err != nil {
		return err
	}
	defer r.free(n.fid)
	err = r.set(ctx, n.fid, record.Set{HasUID: n.UID != old.UID, UID: old.UID, HasGID: n.GID != old.GID, GID: old.GID})
	var xattrs []record.Xattr
	if err == nil {
		xattrs, err = r.allXattrs(ctx, old.fid)
	}
	for i := 0; i < len(xattrs) && err == nil; i++ {
		err = r.putXattr(ctx, n.fid, xattrs[i], 0)
	}
	if refused(err) {
		return errInPlace
	}
	return err
}

// discard removes a file that we made and could not finish.
func (r *Remote) discard(ctx context.Context, dir lbfsproto.Fid, name string) {
	ctx, cancel := aftermath(ctx)
	defer cancel()
	_ = r.unlink(ctx, dir, name, false) // the failure before it is the one to report
}

// yield writes the new version beside the file. old is what it partly consists of, or nil.
func (r *Remote) yield(ctx context.Context, c *record.CommitTmp, data content, old *node) error {
	at, name := split(c.File.Path)
	dir, err := r.folder(ctx, record.Ref{Path: at})
	if err != nil {
		return err
	}
	defer r.free(dir.fid)
	mode := p9.FileMode(0o600)
	if old != nil {
		mode |= old.Mode & 0o777
	}
	base := name[:min(len(name), 200)] + ".conflict-" + time.Now().UTC().Format("20060102T150405Z")
	name = base
	fid, err := r.create(ctx, dir.fid, name, mode)
	for i := 2; errors.Is(err, linux.EEXIST) && i < 1000; i++ {
		name = fmt.Sprintf("%s-%d", base, i)
		fid, err = r.create(ctx, dir.fid, name, mode)
	}
	if err != nil {
		return err
	}
	defer r.free(fid)
	var size int64
	if old != nil {
		size, err = r.copyKept(ctx, fid, *old, data)
	}
	if err == nil {
		err = r.pour(ctx, fid, size, data)
	}
	if err == nil {
		_, err = r.finish(ctx, fid, record.Set{})
	}
	if err != nil {
		r.discard(ctx, dir.fid, name)
		return err
	}
	c.Reply.Conflict = path.Join(at, name)
	return r.syncFolder(ctx, dir)
}
