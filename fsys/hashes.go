//go:build linux

package fsys

import (
	"cmp"
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/chunkdb"
)

// A hashesFile is GETHASH for people: a line for each chunk of the version that
// was there when it was opened, with its offset, length, xxhash64 and SHA-1.
// The text is made as it is read.
type hashesFile struct {
	synthetic
	of *file

	mu   sync.Mutex // guards the rest
	text []byte     // the last lines made
	at   int64      // where text starts
	next int64      // the file offset of the chunk after them
	done bool
}

func (h *hashesFile) Open(mode p9.OpenFlags) (p9.QID, uint32, error) {
	return h.open(context.Background(), mode)
}

func (h boundHashes) Open(mode p9.OpenFlags) (p9.QID, uint32, error) { return h.open(h.ctx, mode) }

func (h *hashesFile) open(ctx context.Context, mode p9.OpenFlags) (p9.QID, uint32, error) {
	qid, _, err := h.synthetic.Open(mode)
	if err == nil {
		_, _, err = h.of.WithContext(ctx).Open(p9.ReadOnly)
	}
	return qid, 0, err
}

// A boundHashes is a hashesFile as one request sees it.
type boundHashes struct {
	*hashesFile
	ctx context.Context
}

// WithContext implements srv.Binder.
func (h *hashesFile) WithContext(ctx context.Context) p9.File { return boundHashes{h, ctx} }

func (h boundHashes) ReadAt(p []byte, off int64) (int, error) { return h.read(h.ctx, p, off) }

func (h *hashesFile) ReadAt(p []byte, off int64) (int, error) {
	return h.read(context.Background(), p, off)
}

func (h *hashesFile) read(ctx context.Context, p []byte, off int64) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if off < h.at {
		h.text, h.at, h.next, h.done = nil, 0, 0, false
	}
	var buf []byte
	for !h.done && h.at+int64(len(h.text)) < off+int64(len(p)) {
		if drop := min(int64(len(h.text)), off-h.at-4<<20); drop > 0 { // some is kept for reads that come out of order
			h.text, h.at = h.text[drop:], h.at+drop
		}
		if buf == nil {
			buf = make([]byte, 1<<20)
		}
		if err := cmp.Or(ctx.Err(), h.more(ctx, buf)); err != nil {
			return 0, err
		}
	}
	return readText(h.text, p, off-h.at)
}

func (h *hashesFile) more(ctx context.Context, buf []byte) error {
	n, err := h.of.WithContext(ctx).ReadAt(buf, h.next)
	if h.done = errors.Is(err, io.EOF); err != nil && !h.done {
		return err
	}
	chunks := chunkdb.Split(buf[:n], 0)
	if !h.done { // the last was cut by the buffer's end
		chunks = chunks[:len(chunks)-1]
	}
	for _, c := range chunks {
		h.text = fmt.Appendf(h.text, "%d %d %016x %x\n", h.next, c.Len, c.Hash, sha1.Sum(buf[c.Off:][:c.Len]))
		h.next += int64(c.Len)
	}
	return nil
}

func (h *hashesFile) Close() error { return h.close(func() { _ = h.of.Close() }) }
