//go:build linux

package indexer

import (
	"context"
	"errors"
	"io"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// In the index, a file of the tree has its QID path for ID and its stamp for
// Version. An item of the trash has its stamp for both, and this before its path.
// The Version is zero until all of the file has been read.
const trashMark = "\x00"

const (
	minSize   = 512 // nobody asks for the chunks of smaller files
	batchSize = 4096
	maxDepth  = 1024 // each level holds two descriptors
)

// Trashed implements attic.Catalog.
func (x *Indexer) Trashed(it attic.Item) {
	if f, ok := x.Index.File(uint64(it.Stamp)); !ok || f.Version == 0 {
		x.Index.Put(chunkdb.File{ID: uint64(it.Stamp), Path: trashMark + it.Path}, nil)
		x.enqueue(job{trash: it.Stamp})
	}
}

// Evicted implements attic.Catalog.
func (x *Indexer) Evicted(stamp record.Stamp) { x.Index.Drop(uint64(stamp)) }

// Origin implements attic.Catalog.
func (x *Indexer) Origin(stamp record.Stamp) string {
	f, _ := x.Index.File(uint64(stamp))
	return strings.TrimPrefix(f.Path, trashMark)
}

func (x *Indexer) update(ctx context.Context, j job) {
	if j.trash != 0 {
		fd, f, size := x.open(j)
		defer fd.Close()
		if fd != host.None && x.admits(j, f, size) {
			x.read(ctx, fd, size, f)
		}
		return
	}
	fd, a, err := x.Tree.Find(x.Tree.Root, j.path, record.ID{})
	if err != nil {
		return
	}
	defer fd.Close()
	switch {
	case a.Mode.IsDir() && x.seeker != nil:
		x.seeker.notice(j.path)
	case a.Mode.IsDir():
		x.folder(ctx, fd, a.ID, j.path, 0)
	case x.applyPatch(ctx, fd, &a, j.path):
	case x.isStale(&a, j.path) && x.admits(j, chunkdb.File{ID: a.ID.Ino, Path: j.path}, a.Size):
		x.file(ctx, fd, j.path)
	}
}

func (x *Indexer) admits(j job, f chunkdb.File, size int64) bool {
	return x.seeker == nil || x.seeker.admits(j, f, size)
}

// open opens the regular file that a job is about, or returns None.
func (x *Indexer) open(j job) (_ host.FD, _ chunkdb.File, size int64) {
	if j.trash != 0 {
		fd, it, ok := x.Trash.Open(j.trash, "")
		if !ok {
			return host.None, chunkdb.File{}, 0
		}
		size, _, _ = fd.Usage()
		return fd, chunkdb.File{ID: uint64(j.trash), Version: uint64(j.trash), Path: trashMark + it.Path}, size
	}
	held, a, err := x.Tree.Find(x.Tree.Root, j.path, record.ID{})
	if err != nil {
		return host.None, chunkdb.File{}, 0
	}
	defer held.Close()
	if !a.Mode.IsRegular() {
		return host.None, chunkdb.File{}, 0
	}
	fd, _ := held.Peek() // None on failure
	return fd, chunkdb.File{ID: a.ID.Ino, Version: uint64(a.Stamp()), Path: j.path}, a.Size
}

// openFolder opens a folder for listing, unless it is one whose files the kernel makes up.
func openFolder(held host.FD) (host.FD, bool) {
	dir, err := held.Peek()
	if err != nil {
		return host.None, false
	}
	if fs, err := dir.StatFS(); err != nil || fs.Type == unix.PROC_SUPER_MAGIC || fs.Type == unix.SYSFS_MAGIC {
		dir.Close()
		return host.None, false
	}
	return dir, true
}

// folder indexes a tree. What cannot be read is passed over, as clients cannot read it either.
func (x *Indexer) folder(ctx context.Context, fd host.FD, id record.ID, at string, depth int) {
	dir, ok := openFolder(fd)
	defer dir.Close()
	if !ok || depth > maxDepth {
		return
	}
	x.Watch(dir, id, at)
	for cookie := uint64(0); ctx.Err() == nil; {
		var names []host.Dirent
		names, cookie, _ = dir.Names(cookie, record.MaxEntries)
		for _, e := range names {
			x.entry(ctx, dir, e.Name, path.Join(at, e.Name), depth)
		}
		if cookie == 0 {
			return
		}
	}
}

func (x *Indexer) entry(ctx context.Context, dir host.FD, name, at string, depth int) {
	a, err := x.Tree.StatAt(dir, name)
	if err != nil || ctx.Err() != nil || !a.Mode.IsDir() && !x.isStale(&a, at) {
		return
	}
	fd, err := x.Tree.Child(dir, name)
	if err != nil {
		return
	}
	defer fd.Close()
	if a.Mode.IsDir() {
		x.folder(ctx, fd, a.ID, at, depth+1)
	} else if !x.applyPatch(ctx, fd, &a, at) {
		x.file(ctx, fd, at)
	}
}

// isStale reports whether a file must be read. If it has only moved, that is noted.
func (x *Indexer) isStale(a *record.Attr, at string) bool {
	if !a.Mode.IsRegular() || a.Size < minSize {
		return false
	}
	f, ok := x.Index.File(a.ID.Ino)
	if !ok || f.Version != uint64(a.Stamp()) {
		return true
	}
	if f.Path != at {
		f.Path = at
		x.Index.Put(f, nil)
	}
	return false
}

func (x *Indexer) file(ctx context.Context, held host.FD, at string) {
	fd, err := held.Peek()
	if err != nil {
		return
	}
	defer fd.Close()
	a, err := x.Tree.Stat(fd)
	if err != nil || !a.Mode.IsRegular() {
		return
	}
	if _, busy := x.reading.LoadOrStore(a.ID, true); busy {
		x.Changed(at)
		return
	}
	defer x.reading.Delete(a.ID)
	x.Index.Drop(a.ID.Ino)
	defer x.patchWhileReading(&a)()
	x.read(ctx, fd, a.Size, chunkdb.File{ID: a.ID.Ino, Version: uint64(a.Stamp()), Path: at})
}

func (x *Indexer) read(ctx context.Context, fd host.FD, size int64, f chunkdb.File) {
	extents := []record.Range{{Len: size}}
	if size > record.PieceSize {
		extents = fd.Extents(0, size)
	}
	x.Files.Add(1)
	x.add(ctx, fd, extents, f)
}

func (x *Indexer) add(ctx context.Context, fd host.FD, extents []record.Range, f chunkdb.File) {
	var batch []chunkdb.Chunk
	for _, e := range extents {
		x.Bytes.Add(e.Len)
		err := chunkdb.Scan(ctx, io.NewSectionReader(fd, e.Off, e.Len), e.Off, func(c chunkdb.Chunk, _ []byte) error {
			if batch = append(batch, c); len(batch) == batchSize {
				x.Index.Put(chunkdb.File{ID: f.ID, Path: f.Path}, batch)
				batch = batch[:0]
			}
			return nil
		})
		if err != nil {
			return
		}
	}
	x.Index.Put(f, batch)
}

// sweep drops the files that are gone, and their chunks.
func (x *Indexer) sweep(ctx context.Context) {
	seen := 0
	x.Index.Files(func(f chunkdb.File) bool {
		if x.isGone(f) {
			if now, ok := x.Index.File(f.ID); ok && now == f {
				x.Index.Drop(f.ID)
			}
		}
		if seen++; seen%1000 == 0 {
			time.Sleep(10 * time.Millisecond)
		}
		return ctx.Err() == nil
	})
	x.Index.Sweep(ctx)
}

func (x *Indexer) isGone(f chunkdb.File) bool {
	if strings.HasPrefix(f.Path, trashMark) {
		fd, _, ok := x.Trash.Open(record.Stamp(f.ID), "")
		fd.Close()
		return !ok
	}
	fd, a, err := x.Tree.Find(x.Tree.Root, f.Path, record.ID{})
	fd.Close()
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || err == nil && a.ID.Ino != f.ID
}
