//go:build linux

package tree

// A pinned tree is kept whole in the cache. Whenever anything may have changed, the
// keeper goes through it, which costs no request for what has not.

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	keepPause = time.Second // at least, between two passes
	keepShare = 10          // and this many times as long as looking took
	maxPins   = 128
)

// A Pin is how a pinned tree stands.
type Pin struct {
	Path string
	Tally
	Current bool  // nothing may have changed since it was counted
	Problem error // the first that kept anything out of the cache

	triedAt   time.Time // when the last pass ended
	countedAt uint64    // keeper.changes, when that began
}

// A Tally counts the regular files of a tree.
type Tally struct {
	Files, Bytes               int64
	MissingFiles, MissingBytes int64 // that the cache lacks
}

// keeper has its own lock, which is taken after Tree.mu.
type keeper struct {
	turn    sync.Mutex                         // held for a pass, or a change of the pins; taken before Tree.mu
	changes atomic.Uint64                      // grows when a pinned tree may have changed
	cancel  atomic.Pointer[context.CancelFunc] // of the pass that nobody has asked for

	mu   sync.Mutex
	pins map[string]*Pin // also one that is being made; guarded by mu
}

func (k *keeper) init(paths []string) {
	k.pins = map[string]*Pin{}
	k.changes.Store(1)
	for _, path := range paths {
		k.pins[path] = &Pin{Path: path}
	}
}

func (k *keeper) update(path string, change func(*Pin)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.pins[path] == nil {
		k.pins[path] = &Pin{Path: path}
	}
	change(k.pins[path])
}

func (k *keeper) forget(path string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.pins, path)
}

// Pins returns them, by path.
func (t *Tree) Pins() (pins []Pin) {
	k := &t.keeper
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, p := range k.pins {
		pin := *p
		pin.Current = p.countedAt == k.changes.Load()
		pins = append(pins, pin)
	}
	slices.SortFunc(pins, func(a, b Pin) int { return strings.Compare(a.Path, b.Path) })
	return pins
}

// Resolve returns the node at a path from the root. It follows no symbolic link.
func (t *Tree) Resolve(ctx context.Context, path string) (n *Node, err error) {
	n = t.Root
	for name := range strings.SplitSeq(path, "/") {
		if name != "" && err == nil {
			n, err = n.Lookup(ctx, name)
		}
	}
	return n, err
}

// Path returns n's path from the root, with the changes that have not been sent.
func (n *Node) Path() string {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	var names []string
	for at := n.place(); at.dir != nil && len(names) < maxDepth; at = at.dir.place() {
		names = append(names, at.name)
	}
	slices.Reverse(names)
	return path.Join(names...)
}

// Pin fetches the tree at a path, and keeps it from then on. One that does not fit is refused.
func (t *Tree) Pin(ctx context.Context, top string) error {
	k := &t.keeper
	k.interrupt()
	k.turn.Lock()
	defer k.turn.Unlock()
	pins := t.store.Pins()
	p := t.newPass(top)
	err := p.look(ctx)
	if err == nil && !slices.Contains(pins, top) {
		err = t.admitPin(pins, p)
	}
	if err != nil {
		if !slices.Contains(pins, top) {
			k.forget(top)
		}
		return err
	}
	return p.fetch(ctx)
}

// admitPin adds the pin that p has counted, if it fits beside the others.
func (t *Tree) admitPin(pins []string, p *pass) error {
	var others Tally
	for _, other := range t.Pins() {
		isCovered := slices.ContainsFunc(append(pins, p.top), func(top string) bool { return top != other.Path && store.Within(top, other.Path) })
		if other.Path != p.top && !isCovered {
			others.Files += other.Files
			others.Bytes += other.Bytes
		}
	}
	own := p.tally
	if slices.ContainsFunc(pins, func(top string) bool { return store.Within(top, p.top) }) {
		own = Tally{}
	}
	switch room := t.store.Room(); {
	case own.Bytes+others.Bytes > room:
		return &NoRoomError{Bytes: own.Bytes, Pinned: others.Bytes, Room: room}
	case own.Files+others.Files > store.MaxPinnedFiles:
		return tooMany("it has %d files, and with the %d that are pinned that is above the limit of %d", own.Files, others.Files, store.MaxPinnedFiles)
	case len(pins) >= maxPins:
		return tooMany("a cache has at most %d pins; pin a folder above some of them", maxPins)
	}
	return t.store.SetPins(append(pins, p.top))
}

func tooMany(format string, args ...any) error {
	return &record.Error{Errno: linux.EDQUOT, Text: fmt.Sprintf(format, args...)}
}

// A NoRoomError says that a tree does not fit in the cache.
type NoRoomError struct{ Bytes, Pinned, Room int64 }

func (e *NoRoomError) Error() string {
	const mb = 1e6
	return fmt.Sprintf("it takes %.1f MB, and the cache has room for %.1f MB, of which %.1f MB are pinned; pin less, or raise --cache-size",
		float64(e.Bytes)/mb, float64(e.Room)/mb, float64(e.Pinned)/mb)
}

func (e *NoRoomError) Unwrap() error { return linux.ENOSPC }

var errNotPinned = &record.Error{Errno: linux.ENOENT, Text: "it is not pinned"}

// Unpin lets the cache drop a tree again.
func (t *Tree) Unpin(top string) error {
	k := &t.keeper
	k.interrupt()
	k.turn.Lock()
	defer k.turn.Unlock()
	pins := t.store.Pins()
	i := slices.Index(pins, top)
	if i < 0 {
		return errNotPinned
	}
	if err := t.store.SetPins(slices.Delete(pins, i, i+1)); err != nil {
		return err
	}
	k.forget(top)
	return nil
}

// keepPins goes through the pinned trees whenever they may have changed, until the tree closes.
func (t *Tree) keepPins() {
	for pause := time.Duration(0); sleep(t.ctx, pause) == nil; {
		pause = keepPause
		for _, pin := range t.Pins() {
			if !pin.Current || pin.Problem != nil && t.Connected() && time.Since(pin.triedAt) > time.Minute {
				pause = max(pause, keepShare*t.keep(pin.Path))
			}
		}
	}
}

// keep makes one pass, and returns how long the looking took.
func (t *Tree) keep(top string) time.Duration {
	k := &t.keeper
	k.turn.Lock()
	defer k.turn.Unlock()
	if !slices.Contains(t.store.Pins(), top) {
		return 0
	}
	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel()
	k.cancel.Store(&cancel)
	began := time.Now()
	p := t.newPass(top)
	err := p.look(ctx)
	looking := time.Since(began)
	if err == nil && p.tally.Bytes > t.store.Room() {
		err = &NoRoomError{Bytes: p.tally.Bytes, Room: t.store.Room()}
	}
	if err == nil {
		_ = p.fetch(ctx) // it notes any problem
	} else if !errors.Is(err, context.Canceled) {
		p.conclude(err)
	}
	return min(looking, time.Second)
}

// interrupt ends the keeper's pass, if it is in one.
func (k *keeper) interrupt() {
	if cancel := k.cancel.Load(); cancel != nil {
		(*cancel)()
	}
}
