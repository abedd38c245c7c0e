package carry

import (
	"context"
	"io"
	"sync"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
)

const (
	minCommon = 32 << 10 // bytes that two files must share for one to wait for the other
	maxSample = 32 << 20 // of a file's start; of two files much larger, memory lets only one go at a time
)

// turns has each chunk of a tree sent once. A server reuses only what has been
// committed, so a file waits for those under way that it has chunks in common with.
type turns struct {
	mu      sync.Mutex
	senders map[uint64]chan struct{} // by chunk: closed when its upload has ended; guarded by mu
}

// takeTurn is turns.take for a file that may have something in common with another.
func (u *Upload) takeTurn(ctx context.Context, t *mirror.Transfer, file io.ReaderAt, size int64) (end func()) {
	if u.turns == nil || size < minCommon || t.Twin.Exists() || !u.tree.Session.Extended() {
		return func() {}
	}
	return u.turns.take(ctx, file, size)
}

// take waits for the turn of a file, and returns the function that ends it.
// An upload waits only for those that have taken theirs before.
func (t *turns) take(ctx context.Context, file io.ReaderAt, size int64) (end func()) {
	var chunks []chunkdb.Key
	_ = chunkdb.Scan(ctx, io.NewSectionReader(file, 0, min(size, maxSample)), 0, func(c chunkdb.Chunk, _ []byte) error {
		chunks = append(chunks, c.Key)
		return nil
	}) // the upload will meet the same failure
	own := make(chan struct{})
	for sender, common := range t.enter(own, chunks) {
		if common >= minCommon {
			select {
			case <-sender:
			case <-ctx.Done():
			}
		}
	}
	return func() { t.leave(own, chunks) }
}

// enter returns how many bytes of chunks each other upload is sending.
func (t *turns) enter(own chan struct{}, chunks []chunkdb.Key) map[chan struct{}]int {
	t.mu.Lock()
	defer t.mu.Unlock()
	common := map[chan struct{}]int{}
	for _, k := range chunks {
		switch sender := t.senders[k.Hash]; sender {
		case nil:
			t.senders[k.Hash] = own
		case own:
		default:
			common[sender] += int(k.Len)
		}
	}
	return common
}

func (t *turns) leave(own chan struct{}, chunks []chunkdb.Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, k := range chunks {
		if t.senders[k.Hash] == own {
			delete(t.senders, k.Hash)
		}
	}
	close(own)
}
