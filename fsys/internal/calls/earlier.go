//go:build linux

package calls

// Reads against an earlier version that the client has, and the server too.
// With both at hand, the server finds what a writer would.

import (
	"io"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxKeeping is how many files may be on their way to the trash for a Keep. Each holds two descriptors.
const maxKeeping = 16

// layers is a version that is made of files, each of which shows through the holes of the one before.
type layers []host.FD

func (l layers) ReadAt(p []byte, off int64) (int, error) {
	if err := host.Fill(l[len(l)-1], p, off); err != nil {
		return 0, err
	}
	for i := len(l) - 2; i >= 0; i-- {
		if err := host.FillRanges(l[i], p, off, l[i].Extents(off, off+int64(len(p)))); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

func (l layers) close() {
	for _, fd := range l {
		fd.Close()
	}
}

// openLayers opens a version of the trash, or returns nil.
func (c *call) openLayers(first attic.Item) (l layers) {
	for _, it := range c.Trash.Layers(first) {
		fd, _, ok := c.Trash.Open(it.Stamp, c.Prefix)
		if !ok {
			l.close()
			return nil
		}
		l = append(l, fd)
		if it.Whole {
			return l
		}
	}
	if path, ok := host.Within(c.Prefix, first.Path); ok {
		if present := c.source(record.Source{Path: path}); present != host.None {
			return append(l, present)
		}
	}
	l.close()
	return nil
}

// inTree opens an earlier version if it is still where the client saw it, or returns None.
func (c *call) inTree(old record.Earlier) host.FD {
	if old.Stamp == 0 {
		return host.None
	}
	return c.atPath(old.Source)
}

// earlier opens the version that has the bytes of an excerpt, or returns nil.
func (c *call) earlier(old *record.Excerpt) layers {
	if n := len(old.Ranges); n == 0 || old.Ranges[n-1].End() > old.Size {
		return nil
	}
	if fd := c.inTree(old.Earlier); fd != host.None {
		if hasExcerpt(fd, old) {
			return layers{fd}
		}
		fd.Close()
	}
	for _, guess := range c.Trash.Guesses(old.Earlier, c.Prefix) {
		l := c.openLayers(guess)
		if l != nil && hasExcerpt(l, old) {
			return l
		}
		l.close()
	}
	return nil
}

func hasExcerpt(version io.ReaderAt, e *record.Excerpt) bool {
	h := xxhash.New()
	buf := make([]byte, maxSmallBuffer)
	for _, r := range e.Ranges {
		_, _ = io.CopyBuffer(h, io.NewSectionReader(version, r.Off, r.Len), buf) // the hash shows what came of it
	}
	return h.Sum64() == e.Hash
}

func (c *call) recall(r *record.Recall) {
	if fd := c.inTree(r.Old); fd != host.None {
		fd.Close()
		r.Reply.Found = true
		return
	}
	c.Trash.Flush()
	if guesses := c.Trash.Guesses(r.Old, c.Prefix); len(guesses) > 0 {
		r.Reply.Found = true
		r.Reply.Kept = guesses[0].Copied
	}
}

// keep copies in the background, and only so many files at once.
func (c *call) keep(r *record.Keep) {
	src := c.atPath(r.File)
	a, err := c.Tree.Stat(src)
	if err != nil || !c.server.keeping.TryAcquire(1) {
		src.Close()
		return
	}
	server, path := c.server, c.Full(r.File.Path)
	server.core.Go(func() {
		defer server.keeping.Release(1)
		defer src.Close()
		server.core.Trash.KeepCopy(src, &a, path, func() bool {
			now, err := server.core.Tree.Stat(src)
			return err == nil && now.Stamp() == r.File.Stamp
		})
	})
}

func (c *call) diff(r *record.Diff) error {
	file := c.source(r.File)
	if file == host.None {
		return nil
	}
	defer file.Close()
	earlier := c.earlier(&r.Old)
	if earlier == nil {
		return nil
	}
	defer earlier.close()
	return c.withBuffer(record.Total(r.Old.Ranges)+record.Total(r.Ranges), func(buf []byte) error {
		old, err := readJoined(earlier, buf, r.Old.Ranges)
		if err != nil {
			return err
		}
		data, err := readJoined(file, buf[len(old):], r.Ranges)
		r.Reply = patchOf(data, delta.Diff(old, data))
		c.server.Sent.Add(int64(len(r.Reply.Data)))
		return err
	})
}
