//go:build linux

// Package holder keeps other members' packs: it answers their calls, and works
// with the other holders to keep each pack at its degree.
package holder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/store"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
	"github.com/lbfs9p/lbfs/srv"
)

// Options configure a holder. All durations but Grace must be positive.
type Options struct {
	Dir, KeyFile, GroupFile string
	Listen                  string // in place of its own address in the group file

	Space  int64
	Quotas map[string]int64 // by the owner's name; the empty name stands for all others

	Interval time.Duration // between looks at the other holders
	Patience time.Duration // how long a holder may be away before its copies are replaced
	Grace    time.Duration // from a tombstone to the deletion
	Scrub    time.Duration // between two checks of a pack
	Timeout  time.Duration // for which another holder may be silent in a call

	Log *slog.Logger
}

// A Holder serves one folder.
type Holder struct {
	options Options
	self    keys.Public
	store   *store.Store
	members *members
	server  *srv.Server

	// ctx ends when Run does. Work that a caller has asked for runs under it,
	// and so is finished even if the caller dies.
	ctx  context.Context
	stop context.CancelFunc

	// A value in one of these asks for a round before the interval is up.
	changed, urgent chan struct{}

	awaited atomic.Pointer[[]keys.Public] // as of the last round
	counts  counts

	// futileRounds is how many rounds in a row have found too much here and freed
	// nothing. A new offer sets it to -1, since a round may be under way.
	futileRounds atomic.Int64
}

type counts struct {
	stored, given, dropped, deleted, checked, damaged, rounds atomic.Int64 // since the start
	holdersUp, holdersAway, short                             atomic.Int64 // as of the last round
}

// Open readies a holder. Run must follow.
func Open(o Options) (*Holder, error) {
	key, err := keys.Load(o.KeyFile)
	if err != nil {
		return nil, err
	}
	dialer, err := wire.NewDialer(key, o.Timeout)
	if err != nil {
		return nil, err
	}
	h := &Holder{options: o, self: key.Public(), changed: make(chan struct{}, 1), urgent: make(chan struct{}, 1)}
	h.members, err = loadMembers(o.GroupFile, dialer, o.Log)
	if err != nil {
		return nil, err
	}
	if err := h.checkGroup(); err != nil {
		return nil, err
	}
	h.store, err = store.Open(o.Dir, o.Space)
	if err != nil {
		return nil, err
	}
	h.awaited.Store(new([]keys.Public))
	h.ctx, h.stop = context.WithCancel(context.Background())
	h.server = srv.New(wire.NewAttacher(h.handle), srv.Options{Logger: o.Log, Limits: srv.Limits{Fids: 1024, Stall: time.Minute}})
	return h, nil
}

func (h *Holder) checkGroup() error {
	group := h.members.current()
	if own, _ := group.Member(h.self); own.Addr == "" {
		return fmt.Errorf("%s gives this machine no address; it needs a line like `%s name=NAME addr=tls!HOST!5641`", h.options.GroupFile, h.self)
	}
	names := map[string]bool{"": true}
	for _, member := range group {
		names[member.Name] = true
	}
	for name := range h.options.Quotas {
		if !names[name] {
			h.options.Log.Warn("a quota names nobody in the group", "name", name)
		}
	}
	return nil
}

func (h *Holder) quota(owner keys.Public) int64 {
	for _, name := range []string{h.members.current().Name(owner), ""} {
		if quota, ok := h.options.Quotas[name]; ok {
			return quota
		}
	}
	return math.MaxInt64
}

// Run serves until ctx ends, and closes the holder.
func (h *Holder) Run(ctx context.Context) error {
	defer h.store.Close()
	defer h.stop()
	addr := h.ownAddr()
	listener, err := h.listen(addr)
	if err != nil {
		return err
	}
	offer, used := h.store.Space()
	if offer != h.options.Space {
		h.options.Log.Info("the offer is what reclaim set; reclaim again, or change --space, to undo that")
	}
	h.options.Log.Info("holding", "dir", h.options.Dir, "addr", listener.Addr().String(), "offer", offer, "used", used)

	var workers sync.WaitGroup
	workers.Go(newMender(h).run)
	workers.Go(h.scrub)
	for sleep(ctx, min(time.Second, h.options.Interval)) {
		h.reloadGroup()
		if next := h.ownAddr(); next != "" && next != addr {
			addr = next
			listener = h.move(listener, addr)
		}
	}

	h.options.Log.Info("shutting down")
	h.stop()
	h.members.close()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	err = h.server.Shutdown(ctx)
	workers.Wait()
	return err
}

func (h *Holder) reloadGroup() {
	if h.members.reload() {
		signal(h.urgent)
	}
}

func (h *Holder) ownAddr() string {
	own, _ := h.members.current().Member(h.self)
	return cmp.Or(h.options.Listen, own.Addr)
}

// listen admits the keys in the group file, which has the form of authorized-keys.
func (h *Holder) listen(addr string) (net.Listener, error) {
	listener, err := srv.Listen(addr, srv.ListenOptions{KeyFile: h.options.KeyFile, AuthorizedKeys: h.options.GroupFile})
	if err != nil && h.options.Listen == "" {
		return nil, fmt.Errorf("%w (behind a router, pass --listen 'tls!*!PORT')", err)
	} else if err != nil {
		return nil, err
	}
	go func() {
		if err := h.server.Serve(listener); err != nil && !errors.Is(err, net.ErrClosed) {
			h.options.Log.Error("no longer listening", "err", err)
		}
	}()
	return listener, nil
}

// move listens at a new address, or else again at the old. The two may have one port.
func (h *Holder) move(old net.Listener, addr string) net.Listener {
	old.Close()
	for _, addr := range []string{addr, old.Addr().String()} {
		listener, err := h.listen(addr)
		if err == nil {
			h.options.Log.Info("listening", "addr", addr)
			return listener
		}
		h.options.Log.Error("cannot listen", "err", err)
	}
	return old
}

// Stats returns figures by name. Names that end in _total only grow.
func (h *Holder) Stats() map[string]int64 {
	offer, used := h.store.Space()
	served := h.server.Stats()
	stats := map[string]int64{
		"peer_offered_bytes":        offer,
		"peer_used_bytes":           used,
		"peer_holders_up":           h.counts.holdersUp.Load(),
		"peer_holders_away":         h.counts.holdersAway.Load(),
		"peer_packs_short":          h.counts.short.Load(),
		"peer_rounds_total":         h.counts.rounds.Load(),
		"peer_packs_stored_total":   h.counts.stored.Load(),
		"peer_packs_given_total":    h.counts.given.Load(),
		"peer_packs_dropped_total":  h.counts.dropped.Load(),
		"peer_packs_deleted_total":  h.counts.deleted.Load(),
		"peer_packs_checked_total":  h.counts.checked.Load(),
		"peer_packs_rotten_total":   h.counts.damaged.Load(),
		"peer_packs":                0,
		"peer_packs_damaged":        0,
		"connections":               served.Conns,
		"refusals_total":            served.Refusals,
		"wire_sent_bytes_total":     served.WireSent,
		"wire_received_bytes_total": served.WireReceived,
	}
	for _, owner := range h.store.Owners() {
		good, damaged := h.store.Inventory(owner)
		stats["peer_packs"] += int64(len(good))
		stats["peer_packs_damaged"] += int64(len(damaged))
	}
	return stats
}

// signal leaves a value in a channel that has room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
