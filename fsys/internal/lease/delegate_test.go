//go:build linux

package lease

import (
	"context"
	"log/slog"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func newManager(t *testing.T) *Manager {
	m, err := New(t.TempDir(), slog.New(slog.DiscardHandler), func([]Notice) {})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	return m
}

// keeper returns the client n, which has a delegation on a new folder numbered n.
func keeper(t *testing.T, m *Manager, n byte) (*Holder, *Client) {
	id := record.ClientID{n}
	h, err := m.Join(id, func() {})
	if err != nil {
		t.Fatal(err)
	}
	fd, err := host.OpenPath(t.TempDir(), unix.O_PATH)
	if err != nil {
		t.Fatal(err)
	}
	defer fd.Close()
	if h.OptIn() != nil || !h.GrantListing(fd, record.ID{Ino: uint64(n)}, "d") || !h.Offer(uint64(n)) {
		t.Fatal("no delegation")
	}
	return h, m.NewClient(id)
}

// need starts a visit's wait for a folder, and returns once it is waiting or admitted.
func need(ctx context.Context, v *Visit, ino uint64) chan error {
	done := make(chan error, 1)
	go func() {
		defer v.End()
		done <- v.Admit(ctx, func() (Needs, error) { return Needs{Use: []uint64{ino}}, nil })
	}()
	for waits := false; !waits && len(done) == 0; time.Sleep(time.Millisecond) {
		v.client.m.mu.Lock()
		waits = len(v.waiting) > 0
		v.client.m.mu.Unlock()
	}
	return done
}

func TestTheBatchThatWouldCloseACycleGoesAhead(t *testing.T) {
	m := newManager(t)
	a, clientA := keeper(t, m, 1)
	b, clientB := keeper(t, m, 2)
	c, clientC := keeper(t, m, 3)
	aOnB := need(t.Context(), clientA.BeginBatch(), 2)
	bOnC := need(t.Context(), clientB.BeginBatch(), 3)
	lookup := need(t.Context(), clientC.Begin(), 1)
	cOnA := need(t.Context(), clientC.BeginBatch(), 1)
	if len(aOnB)+len(bOnC)+len(lookup) > 0 || len(cOnA) == 0 {
		t.Fatal("done so far:", len(aOnB), len(bOnC), len(lookup), len(cOnA))
	}
	c.Release(0, []uint64{3})
	b.Release(0, []uint64{2})
	a.Release(0, []uint64{1})
	for _, done := range []chan error{aOnB, bOnC, cOnA, lookup} {
		if err := <-done; err != nil {
			t.Error(err)
		}
	}
}

func TestBatchesOfClientsThatAreCatchingUpPassEachOther(t *testing.T) {
	m := newManager(t)
	var clients []*Client
	for n := range byte(2) {
		_, c := keeper(t, m, n+1)
		if _, err := m.Join(c.id, func() {}); err != nil {
			t.Fatal(err)
		}
		clients = append(clients, c)
	}
	if len(need(t.Context(), clients[0].BeginBatch(), 2)) == 0 {
		t.Error("a batch waits")
	}
	if len(need(t.Context(), clients[0].Begin(), 2)) > 0 {
		t.Error("another record does not")
	}
}

func TestAHolderThatOwesAnAnswerMustMakeProgress(t *testing.T) {
	m := newManager(t)
	m.patience = 50 * time.Millisecond
	a, clientA := keeper(t, m, 1)
	b, clientB := keeper(t, m, 2)
	timeLeft := func(h *Holder) time.Duration {
		time.Sleep(m.patience)
		left, _ := h.Renew(0)
		return left
	}
	upload := clientB.Begin()
	need(t.Context(), clientA.BeginBatch(), 2)
	waiter := need(t.Context(), m.NewClient(record.ClientID{}).Begin(), 1)
	if timeLeft(b) == 0 || timeLeft(a) == 0 {
		t.Error("a holder that is sending, or one that waits for it, has no time left")
	}
	upload.End()
	if timeLeft(b) > 0 || timeLeft(a) > 0 {
		t.Error("a holder that only renews has time left")
	}
	a.check()
	if err := <-waiter; err != nil || !a.Ended() {
		t.Error(err, a.Ended())
	}
}

func TestRecallsAndFlushesAreNeverMerged(t *testing.T) {
	m := newManager(t)
	h, _ := keeper(t, m, 1)
	for range 2 * maxQueued {
		m.Linked(record.ID{Ino: 9}, nil)
	}
	m.mu.Lock()
	m.delegations[1].flush()
	m.delegations[1].flush() // the first has not been read, so it does for both
	m.delegations[1].recall()
	m.mu.Unlock()
	events := queuedFor(h)
	want := []record.Event{{Kind: record.EventAll}, {Kind: record.EventFlush, Ino: 1}, {Kind: record.EventRecall, Ino: 1}}
	if got := events[len(events)-3:]; !slices.Equal(got, want) {
		t.Error(got)
	}
}

func TestOldUsesAreForgotten(t *testing.T) {
	m := newManager(t)
	for ino := range uint64(20 * minUses) {
		c := m.NewClient(record.ClientID{})
		v := c.Begin()
		v.Guess([]uint64{ino, 1}, nil)
		v.End()
		c.SetConnected(false)
	}
	if len(m.uses) > 2*minUses || len(m.uses[place{ino: 1}]) > 1 {
		t.Error(len(m.uses), "places,", len(m.uses[place{ino: 1}]), "users of one")
	}
}
