//go:build linux

package calls

import (
	"crypto/sha256"
	"errors"
	"os"
	"runtime"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/journal"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var (
	errMismatch = &record.Error{Errno: linux.EBADMSG, Text: "the uploaded bytes do not have the SHA-256 that was given"}
	errChanged  = &record.Error{Errno: linux.EDEADLK, Text: "the file has changed since it was read"}
	errUnlocked = &record.Error{Errno: linux.ENOLCK, Text: "the lock that covered these writes was lost with its lease"}
)

func (c *call) commitTmp(r *record.CommitTmp) error {
	if r.Policy == record.Append && record.Total(r.Extents) != r.Size {
		return &record.Error{Errno: linux.EINVAL, Text: "the extents of an append must be all of its size"}
	}
	if c.turn.Phase == once.Begun { // the server stopped while it gave a new file its name
		fd, a, err := c.Tree.Find(c.Root, r.File.Path, record.ID{})
		if fd.Close(); err == nil && once.MarkOf(a.ID) == c.turn.File {
			c.turn.Note(once.Outcome{Phase: once.Done})
		}
	}
	if c.turn.Phase != once.Done {
		if r.Locked != 0 && (r.Locked != c.s.id || c.s.holder != nil && c.s.holder.Ended()) {
			return errUnlocked
		}
		if r.Set.HasMode {
			if err := c.Tree.CheckMode(r.Set.Mode.Permissions()); err != nil {
				return err
			}
		}
		if err := c.withUpload(r, func(content journal.Content) error {
			return c.MakeRoom(func() error { return c.commit(r, content) })
		}); err != nil {
			return err
		}
		c.server.Commits.Add(1)
	}
	c.dropTmp(r.Tmp)
	r.Reply.Conflict = attic.ConflictID(c.turn.Conflict).String()
	if h, err := c.file(&r.File); err == nil { // the commit stands, even if the file has gone since
		defer h.release()
		if now := c.review(h, r.File.Path); now != nil {
			r.Reply.File, r.Reply.Before = *now, c.carried(now)
		}
	}
	return nil
}

// withUpload checks the temporary file against the commit's sum, and calls f
// while nobody can change it.
func (c *call) withUpload(r *record.CommitTmp, f func(journal.Content) error) error {
	content := journal.Content{Keep: r.Keep, Size: r.Size, Extents: r.Extents}
	if len(r.Extents) == 0 {
		return f(content)
	}
	check := func(tmp host.FD) error {
		if size, _, err := tmp.Usage(); err != nil {
			return err
		} else if r.Extents[len(r.Extents)-1].End() > size {
			return errMismatch
		} else if record.Total(r.Extents) > c.TempSize {
			return &record.Error{Errno: linux.EDQUOT, Text: "the commit is larger than the server's space for uploads; raise its --temp-size"}
		}
		pieces := record.Cut(r.Extents, record.PieceSize)
		sums := make([]record.Sum, len(pieces))
		var hashing errgroup.Group
		hashing.SetLimit(min(runtime.GOMAXPROCS(0), 8))
		for i, p := range pieces {
			hashing.Go(func() error {
				return c.withBuffer(p.Len, func(buf []byte) error {
					_, err := tmp.ReadAt(buf, p.Off)
					sums[i] = sha256.Sum256(buf)
					return err
				})
			})
			if c.ctx.Err() != nil {
				break
			}
		}
		if err := errors.Join(hashing.Wait(), c.ctx.Err()); err != nil {
			return err
		}
		if record.SumPieces(pieces, sums) != r.Sum {
			return errMismatch
		}
		content.Data = tmp
		return f(content)
	}
	if c.brief != nil {
		return check(c.brief.fd)
	}
	return c.Temps.Seal(c.tmpName(r.Tmp), check)
}

func (c *call) commit(r *record.CommitTmp, content journal.Content) error {
	h, err := c.file(&r.File)
	absent := errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR)
	switch {
	case absent && r.Base != 0 && (r.Policy == record.Win || r.Policy == record.Yield):
		// Someone has removed the file. It stays removed, and the new version is not lost.
		return c.yield(c.Full(r.File.Path), content, host.None)
	case absent && r.Create != 0:
		if err = c.create(r, content); !errors.Is(err, unix.EEXIST) {
			return err
		}
		h, err = c.file(&r.File)
	}
	if err != nil {
		return err
	}
	defer h.release()
	if c.bound != nil {
		r.File.Path, _ = host.PathOf(c.Root, h.fd) // only a hint
	}
	if h.view == nil {
		_, err := c.withFile(h, 0, nil) // for its error
		return err
	}
	return c.s.holder.Quietly(c.keysOf(h, r.File.Path), func() error {
		defer c.Touched(h.fd, c.s.holder)
		return h.view.Commit(func() (*view.Undo, error) { return c.apply(r, content, h.fd, c.pathOf(h, r.File.Path)) })
	})
}

// create makes a new file, whole before it has a name.
func (c *call) create(r *record.CommitTmp, content journal.Content) error {
	dirPath, name := host.Split(r.File.Path)
	d, err := c.folder(record.Ref{Path: dirPath})
	if err != nil {
		return err
	}
	defer d.fd.Close()
	mode := p9.ModeRegular | r.Create.Permissions()
	fd, err := c.Tree.MakeUnnamed(d.fd, mode)
	if errors.Is(err, unix.EOPNOTSUPP) { // then it is made empty, and committed to like any other
		if fd, err = c.Tree.Make(d.fd, name, host.Spec{Mode: mode}); err == nil {
			fd.Close()
			r.Override, err = true, errors.Join(d.fd.SyncDir(), unix.EEXIST)
		}
		return err
	} else if err != nil {
		return err
	}
	defer fd.Close()
	if err := content.WriteTo(fd, host.None); err != nil {
		return err
	}
	c.finish(fd, mode, r)
	if err := fd.Sync(); err != nil {
		return err
	}
	made, err := c.Tree.Stat(fd)
	if err != nil {
		return err
	}
	if c.turn.Note(once.Outcome{Phase: once.Begun, File: once.MarkOf(made.ID)}); r.Policy == record.Append {
		err = c.turn.Sync()
	}
	if err == nil {
		err = fd.Link(d.fd, name)
	}
	if err != nil {
		c.turn.Note(once.Outcome{})
		return err
	}
	// The second sync is for the link count, which some file systems keep apart from the folder.
	if err := errors.Join(fd.Sync(), d.fd.SyncDir()); err != nil {
		return err
	}
	c.turn.Note(once.Outcome{Phase: once.Done})
	c.Indexer.Changed(c.Full(r.File.Path))
	return nil
}

// finish sets the attributes that ride on a commit. They must not cost the
// data, so a refusal is logged, and the reply shows what holds.
func (c *call) finish(fd host.FD, mode p9.FileMode, r *record.CommitTmp) {
	if err := c.Tree.Set(fd, mode, r.Set); err != nil {
		c.Log.Warn("committed a file without its new attributes", "path", "/"+c.Full(r.File.Path), "err", err)
	}
}

// yield keeps the new version as a conflict. old is the file that it partly consists of, or None.
func (c *call) yield(path string, content journal.Content, old host.FD) error {
	id, err := c.keepConflict(path, func(fd host.FD) error { return content.WriteTo(fd, old) })
	if err == nil {
		c.turn.Note(once.Outcome{Phase: once.Done, Conflict: uint64(id)})
	}
	return err
}

// apply commits to a regular file, while no other client reads or writes it.
func (c *call) apply(r *record.CommitTmp, content journal.Content, held host.FD, path string) (undo *view.Undo, err error) {
	old, err := c.attr(held)
	if err != nil {
		return nil, err
	}
	undone := c.turn.Phase == once.Undone && c.turn.Before == r.Base && c.turn.After == old.Stamp()
	changed := r.Base != 0 && r.Base != old.Stamp() && !undone
	switch {
	case old.NLink == 0:
		return nil, unix.ESTALE
	case changed && r.Policy == record.Insist:
		return nil, errChanged
	}
	file, err := held.Open(unix.O_RDWR)
	// A file that can be written but not read needs the same help.
	if errors.Is(err, unix.EACCES) && old.UID == p9.UID(os.Geteuid()) && (r.Override || old.Mode&0o200 != 0) {
		file, err = c.Journal.OpenOwned(held, path, &old)
		if now, err := c.Tree.Stat(held); err == nil && !changed && core.SameContents(&old, &now) {
			c.turn.Note(once.Outcome{Phase: once.Undone, Before: r.Base, After: now.Stamp()})
		}
	}
	if err != nil {
		if changed && r.Policy == record.Yield {
			return nil, c.yield(path, content, host.None)
		}
		return nil, err
	}
	defer file.Close()

	change := &journal.Change{File: file, Path: path, Old: old, Once: c.turn.Key, Content: place(r, content, old.Size), Append: r.Policy == record.Append}
	if !changed {
		change.Base = r.Base
	}
	var keep func(name string, whole bool)
	defer func() { err = errors.Join(err, change.Close(keep)) }()
	if err := c.Journal.Prepare(change); err != nil {
		return nil, err
	}
	outcome := once.Outcome{Phase: once.Done, Before: old.Stamp()}
	switch {
	case !changed || !change.Differs():
	case r.Policy == record.Yield:
		return nil, c.yield(path, change.Content, file)
	case r.Policy == record.Win && old.Size > 0:
		id, err := c.keepConflict(path, func(fd host.FD) error { return fd.CopyFrom(file, old.Size) })
		if outcome.Conflict = uint64(id); err != nil {
			return nil, err
		}
	}
	mode := old
	if err := c.Tree.Disarm(file, &mode); err != nil {
		return nil, err
	}
	var now record.Attr
	undo, err = change.Apply(func() {
		// The bytes may be the same as before, and the kernel may have cleared setuid. Neither is fatal.
		_ = c.Tree.Set(file, old.Mode, record.Set{HasMTime: !change.Differs(), Now: true, HasMode: mode.Mode&(p9.Setuid|p9.Setgid) != 0, Mode: mode.Mode})
		c.finish(file, old.Mode, r)
	}, func() (err error) {
		if now, err = c.Tree.Stat(file); err != nil {
			return err
		}
		if now.Size == change.Size { // or else a program on the server has appended too
			outcome.After = now.Stamp()
		}
		if c.turn.Note(outcome); r.Policy == record.Append { // the one change that does harm if it is made twice
			if err = c.turn.Sync(); err != nil {
				c.turn.Note(once.Outcome{})
			}
		}
		return err
	})
	if change.Restored != 0 {
		c.turn.Note(once.Outcome{Phase: once.Undone, Before: change.Base, After: change.Restored})
	}
	if err != nil {
		return nil, err
	}
	keep = func(name string, whole bool) {
		c.Trash.Adopt(name, attic.Item{Stamp: old.Stamp(), Path: path, Whole: whole})
	}
	c.Indexer.Carry(old.Stamp(), &now, path, file, change.Dirty())
	c.Tree.Settle(&now)
	return undo, nil
}

// place fits a commit's content to a file that is now size bytes long.
func place(r *record.CommitTmp, content journal.Content, size int64) journal.Content {
	switch {
	case r.Policy == record.Append:
		content.Keep, content.Shift, content.Size = size, size, size+r.Size
	case r.Policy == record.Merge && !r.Resized:
		content.Keep, content.Size = size, size
		if n := len(r.Extents); n > 0 {
			content.Size = max(size, r.Extents[n-1].End())
		}
	}
	return content
}
