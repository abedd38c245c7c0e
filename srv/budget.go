package srv

import (
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

const (
	laneBudget   = 16 << 20  // bytes of data in the unsent replies of a lane; reads wait for room
	maxOverdraft = 128 << 20 // what mailboxes may return beyond that
)

// A replyBudget bounds the data in a session's unsent replies. Each lane has
// its own share, so that an urgent read does not wait for a transfer.
type replyBudget struct {
	lanes     laneBudgets
	overdraft atomic.Int64
}

type laneBudgets [lbfsproto.Ahead + 1]*semaphore.Weighted

func newLaneBudgets() (b laneBudgets) {
	for i := range b {
		b[i] = semaphore.NewWeighted(laneBudget)
	}
	return b
}

// reserve waits until the reply to r may hold n bytes, and returns what frees them.
func (r *request) reserve(n int) (release func(), err error) {
	lane := r.session.replies.lanes[r.Lane]
	if err := lane.Acquire(r.ctx, int64(n)); err != nil {
		return nil, err
	}
	return func() { lane.Release(int64(n)) }, nil
}

// charge accounts for n bytes that the reply to r holds already.
func (r *request) charge(n int) (release func(), err error) {
	s := r.session
	b := &s.replies
	if lane := b.lanes[r.Lane]; lane.TryAcquire(int64(n)) {
		return func() { lane.Release(int64(n)) }, nil
	}
	release = func() { b.overdraft.Add(int64(-n)) }
	if b.overdraft.Add(int64(n)) <= maxOverdraft {
		return release, nil
	}
	release()
	s.mu.Lock()
	defer s.mu.Unlock()
	return nil, s.refusal(linux.ENOBUFS, "bytes of unread replies", maxOverdraft)
}
