//go:build linux

package repo

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
)

// NoticeLife is how long a command that was killed can keep a forget on
// another machine from freeing space.
const NoticeLife = 30 * time.Minute

// A Work is a save or a forget that is under way.
//
// Commands that share a cache take turns. For all others, each holder gets a
// notice before it is asked anything. A tombstone that the holder had by then
// is seen and heeded; one that comes later is suspended by the notice, and then
// by the snapshot. So no pack is deleted under a save, and nobody waits.
type Work struct {
	repo    *Repo
	lock    *os.File
	machine []byte // starts the Body of its notices
	degree  int

	stopRenewing context.CancelFunc
	renewer      sync.WaitGroup
	finished     bool
}

// Begin waits for its turn, gives notice, and syncs. End must follow. degree is
// that of the snapshot to come, or zero if there is none.
func (r *Repo) Begin(ctx context.Context, degree int) (*Work, error) {
	lock, err := r.awaitTurn(ctx)
	if err != nil {
		return nil, err
	}
	host, _ := os.Hostname()
	machineID, _ := os.ReadFile("/etc/machine-id")
	name := r.Keys.Name(fmt.Appendf(nil, "%q %q %q", host, machineID, r.cache.dir))
	w := &Work{repo: r, lock: lock, machine: name[:], degree: degree}

	renewing, stop := context.WithCancel(ctx)
	w.stopRenewing = stop
	if err := w.Sync(ctx); err != nil {
		w.End()
		return nil, err
	}
	w.renewer.Go(func() { w.keepRenewing(renewing) })
	return w, nil
}

func (r *Repo) awaitTurn(ctx context.Context) (*os.File, error) {
	for first := true; ; first = false {
		lock, err := disk.Lock(r.cache.dir)
		if !errors.Is(err, disk.ErrLocked) {
			return lock, err
		}
		if first {
			r.Warn(errors.New("waiting for another save or forget on this machine"))
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// Sync is the repo's, with a notice that is fresh even if the machine has slept.
func (w *Work) Sync(ctx context.Context) error {
	if err := w.renew(); err != nil {
		return err
	}
	return w.repo.Sync(ctx)
}

// renew replaces a notice that has lived a third of its life.
func (w *Work) renew() error {
	r := w.repo
	r.mu.Lock()
	defer r.mu.Unlock()
	notice := ledger.Record{Kind: ledger.Notice, Expires: time.Now().Add(NoticeLife).Unix(), Degree: w.degree, Retires: w.ownNotices()}
	if r.notice == nil {
		notice.Seen = r.Ledger.State().Newest
	} else if time.Until(time.Unix(r.notice.Expires, 0)) < NoticeLife*2/3 {
		notice.Seen = r.notice.Seen
	} else {
		return nil
	}
	// The time alone could make it the same as one that has been retired.
	notice.Body = append(slices.Clone(w.machine), rand.Text()[:8]...)
	r.notice = notice.Sign(r.Keys.Private)
	if _, err := r.Ledger.Add(r.notice.Raw); err != nil {
		return fmt.Errorf("writing to the cache: %w", err)
	}
	return nil
}

func (w *Work) keepRenewing(ctx context.Context) {
	for {
		select {
		case <-time.After(time.Minute):
		case <-ctx.Done():
			return
		}
		// A failure here is made good by the Sync that comes before any result.
		if w.renew() == nil {
			w.repo.each(ctx, w.repo.holdersWhere(anyHolder), w.repo.giveNotice)
		}
	}
}

func (r *Repo) giveNotice(ctx context.Context, h *holder) error {
	r.mu.Lock()
	notice := r.notice
	given := notice == nil || h.noticed == notice.ID
	r.mu.Unlock()
	if given {
		return nil
	}
	if err := r.give(ctx, h, notice); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	h.noticed = notice.ID
	return nil
}

func (w *Work) isOwn(notice *ledger.Record) bool { return bytes.HasPrefix(notice.Body, w.machine) }

// ownNotices includes those of killed commands, since we hold the lock that they held.
func (w *Work) ownNotices() []ledger.ID {
	var ids []ledger.ID
	for _, notice := range w.repo.Ledger.State().OfKind(ledger.Notice) {
		if w.isOwn(notice) {
			ids = append(ids, notice.ID)
			ids = append(ids, notice.Retires[:min(len(notice.Retires), 3)]...) // older ones have expired
		}
	}
	return ids
}

// Alone reports whether no save or forget is known to be running elsewhere.
func (w *Work) Alone(state *ledger.State) bool {
	return !slices.ContainsFunc(state.OfKind(ledger.Notice), func(notice *ledger.Record) bool { return !w.isOwn(notice) })
}

// Finish publishes the result in place of the notice. See Repo.Publish.
func (w *Work) Finish(ctx context.Context, result ledger.Record) (*ledger.Record, int, error) {
	w.stopRenewing()
	w.renewer.Wait()
	result.Retires = append(result.Retires, w.ownNotices()...)
	record, copies, err := w.repo.Publish(ctx, result)
	w.finished = copies > 0
	return record, copies, err
}

// End takes the notice back, unless Finish has, and lets the next command go.
func (w *Work) End() {
	r := w.repo
	if !w.finished {
		ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		defer cancel()
		release := ledger.Record{Kind: ledger.Release, Expires: time.Now().Add(NoticeLife).Unix()}
		record, _, _ := w.Finish(ctx, release)
		_, _ = r.Ledger.Add(record.Raw) // also if nobody took it; failing that, the notice expires
	}
	r.mu.Lock()
	r.notice = nil
	r.mu.Unlock()
	w.lock.Close()
}
