//go:build linux

package calls

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxBrief  = 64 << 10
	maxBriefs = 64 // at once; each holds a descriptor
)

// A brief is a small upload that one call both writes and commits, as most saves
// do. It is kept in memory, and becomes a temporary file only if the commit fails.
type brief struct {
	write  *record.TmpWrite
	commit *record.CommitTmp
	fd     host.FD
	needed bool // it has been written, and not committed
}

// briefOf returns the brief that a call ends with, or nil.
func (c *Conn) briefOf(call []record.Record) *brief {
	n := len(call)
	if n < 2 {
		return nil
	}
	write, _ := call[n-2].(*record.TmpWrite)
	commit, _ := call[n-1].(*record.CommitTmp)
	if write == nil || commit == nil || write.Tmp != commit.Tmp || write.Len() > maxBrief ||
		!slices.Equal(commit.Extents, []record.Range{{Off: write.Off, Len: write.Len()}}) ||
		slices.ContainsFunc(write.Ops, func(op record.Op) bool { return op.Kind == record.OpSkip }) || !c.server.briefs.TryAcquire(1) {
		return nil
	}
	fd, err := unix.MemfdCreate("upload", unix.MFD_CLOEXEC)
	if err != nil {
		c.server.briefs.Release(1)
		return nil
	}
	return &brief{write: write, commit: commit, fd: host.FD(fd)}
}

// has reports whether r is one of b's two records. b may be nil.
func (b *brief) has(r record.Record) bool {
	return b != nil && (r == record.Record(b.write) || r == record.Record(b.commit))
}

// endBrief frees b's memory. Unless it was committed, the client finds its bytes in the temporary file.
func (c *Conn) endBrief(b *brief) {
	defer c.server.briefs.Release(1)
	defer b.fd.Close()
	if !b.needed {
		return
	}
	all := b.commit.Extents[0]
	_ = c.fill(b.commit.Tmp, all.Len, func(tmp host.FD) error { // if this fails, the next commit finds them missing
		out := &batch{fd: tmp, buf: make([]byte, 0, all.Len)}
		for _, r := range record.Without(all, b.write.Reply.Missing) {
			out.add(r, func(p []byte, off int64) bool { return host.Fill(b.fd, p, off) == nil })
		}
		return out.flush()
	})
}
