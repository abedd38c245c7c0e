//go:build linux

package calls

import (
	"crypto/sha256"
	"errors"
	"runtime"
	"slices"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxMemoryUpload  = 1 << 20
	maxMemoryUploads = 16 << 20  // bytes at once
	minMemoryCost    = 256 << 10 // what even the smallest counts as, since each holds a descriptor
)

var (
	errMismatch = &record.Error{Errno: linux.EBADMSG, Text: "the uploaded bytes do not have the SHA-256 that was given"}
	errTooLarge = &record.Error{Errno: linux.EDQUOT, Text: "the commit is larger than the server's space for uploads; raise its --temp-size"}
)

// A memoryUpload is a small upload that one call both writes and commits, as most
// saves do. It becomes a temporary file only if the commit does not use it up.
type memoryUpload struct {
	tmp     record.Tmp
	records []record.Record // the writes, and then the commit
	fd      host.FD
	cost    int64
	filled  []record.Range // what has been written, and not committed
}

// committed returns the temporary file that a record commits, and the ranges of it that it uses.
func committed(r record.Record) (tmp record.Tmp, used []record.Range) {
	switch r := r.(type) {
	case *record.CommitTmp:
		return r.Tmp, r.Extents
	case *record.Batch:
		var base int64
		for i := range r.Steps {
			for _, e := range r.Steps[i].Extents {
				used = record.Extend(used, record.Range{Off: base + e.Off, Len: e.Len})
			}
			base += r.Steps[i].Span()
		}
		return r.Tmp, used
	}
	return 0, nil
}

// covered returns the ranges that a TmpWrite gives bytes for.
func covered(w *record.TmpWrite) (ranges []record.Range) {
	at := w.Off
	for _, op := range w.Ops {
		if op.Kind != record.OpSkip {
			ranges = record.Extend(ranges, record.Range{Off: at, Len: op.Len})
		}
		at += op.Len
	}
	return ranges
}

// memoryUploadOf returns one if the last commit of a call follows all of its bytes, and they are few.
func (c *Conn) memoryUploadOf(call []record.Record) *memoryUpload {
	var tmp record.Tmp
	var used []record.Range
	last := len(call)
	for len(used) == 0 {
		if last == 0 {
			return nil
		}
		last--
		tmp, used = committed(call[last])
	}
	var given []record.Range
	first := last
	for ; first > 0; first-- {
		w, ok := call[first-1].(*record.TmpWrite)
		if !ok || w.Tmp != tmp {
			break
		}
		given = append(given, covered(w)...)
	}
	given = record.Union(given)
	lacking := slices.ContainsFunc(used, func(r record.Range) bool { return len(record.Without(r, given)) > 0 })
	var cost int64
	for _, r := range given {
		cost += r.Len + 4096 // memory comes in pages
	}
	if lacking || cost > maxMemoryUpload {
		return nil
	}
	cost = max(cost, minMemoryCost)
	if !c.server.memoryUploads.TryAcquire(cost) {
		return nil
	}
	fd, err := unix.MemfdCreate("upload", unix.MFD_CLOEXEC)
	if err != nil {
		c.server.memoryUploads.Release(cost)
		return nil
	}
	return &memoryUpload{tmp: tmp, records: call[first : last+1], fd: host.FD(fd), cost: cost}
}

// has reports whether r is one of u's records. u may be nil.
func (u *memoryUpload) has(r record.Record) bool { return u != nil && slices.Contains(u.records, r) }

// wrote notes what a TmpWrite has put in u.
func (u *memoryUpload) wrote(w *record.TmpWrite) {
	for _, r := range covered(w) {
		u.filled = append(u.filled, record.Without(r, w.Reply.Missing)...)
	}
}

// endMemoryUpload frees u's memory. What was not committed, the client finds in the temporary file.
func (c *Conn) endMemoryUpload(u *memoryUpload) {
	defer c.server.memoryUploads.Release(u.cost)
	defer u.fd.Close()
	filled := record.Union(u.filled)
	total := record.Total(filled)
	if total == 0 {
		return
	}
	_ = c.fill(u.tmp, total, func(tmp host.FD) error { // if this fails, the next commit finds them missing
		out := &joiner{fd: tmp, buf: make([]byte, 0, total)}
		for _, r := range filled {
			out.add(r, func(p []byte, off int64) bool { return host.Fill(u.fd, p, off) == nil })
		}
		return out.flush()
	})
}

// withUpload checks the temporary file against the batch's sum, and calls f while nobody can change it.
func (b *batch) withUpload(f func() error) error {
	_, used := committed(b.request)
	if len(used) == 0 {
		return f()
	}
	check := func(tmp host.FD) error {
		size, _, err := tmp.Usage()
		switch {
		case err != nil:
			return err
		case used[len(used)-1].End() > size:
			return errMismatch
		case record.Total(used) > b.TempSize:
			return errTooLarge
		}
		b.upload = tmp
		if err := b.checkSum(); err != nil {
			return err
		}
		return f()
	}
	if b.memory != nil {
		return check(b.memory.fd)
	}
	return b.Temps.Seal(b.tmpName(b.request.Tmp), b.User, check)
}

func (b *batch) checkSum() error {
	type hashed struct {
		pieces []record.Range
		sums   []record.Sum
	}
	var writes []hashed
	var hashing errgroup.Group
	hashing.SetLimit(min(runtime.GOMAXPROCS(0), 8))
	for i := range b.request.Steps {
		pieces := record.Cut(b.request.Steps[i].Extents, record.PieceSize)
		if len(b.request.Steps[i].Extents) == 0 {
			continue
		}
		sums := make([]record.Sum, len(pieces))
		writes = append(writes, hashed{pieces, sums})
		for n, p := range pieces {
			hash := func() error {
				return b.withBuffer(p.Len, func(buf []byte) error {
					_, err := b.upload.ReadAt(buf, b.offsets[i]+p.Off)
					sums[n] = sha256.Sum256(buf)
					return err
				})
			}
			err := b.ctx.Err()
			if err == nil && p.Len <= maxSmallBuffer { // not worth a goroutine
				err = hash()
			} else if err == nil {
				hashing.Go(hash)
			}
			if err != nil {
				return errors.Join(err, hashing.Wait())
			}
		}
	}
	if err := hashing.Wait(); err != nil {
		return err
	}
	sums := make([]record.Sum, len(writes))
	for i, w := range writes {
		sums[i] = record.SumPieces(w.pieces, w.sums)
	}
	if record.SumWrites(sums) != b.request.Sum {
		return errMismatch
	}
	return nil
}
