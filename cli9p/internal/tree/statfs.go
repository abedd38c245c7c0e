//go:build linux

package tree

import (
	"context"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// rm -r, find and du ask about each folder that they start in, only to learn its
// kind of file system. With write-behind they must not wait for the server, so
// a folder below the root gets the last answer while the next is on its way.
const (
	freshSpace = time.Second
	staleSpace = time.Minute
)

// space is the last answer about the file system of the export's root. It is guarded by Tree.mu.
type space struct {
	stat   p9.FSStat
	at     time.Time // zero if there is none
	asking bool
}

// StatFS describes the server's file system.
func (n *Node) StatFS(ctx context.Context) (p9.FSStat, error) {
	t := n.t
	if t.session.IsOffline() {
		return t.offlineSpace(), nil
	}
	t.mu.Lock()
	at := n
	for at != nil && (at.server == nil || at.gone) {
		at = at.place().dir
	}
	if at == nil || at.volume == t.Root.volume && t.session.Extended() {
		at = t.Root
	}
	last := t.space
	suffices := at == t.Root && n != t.Root && time.Since(last.at) < staleSpace
	if suffices && time.Since(last.at) > freshSpace {
		t.renewSpace()
	}
	t.mu.Unlock()
	if suffices {
		return last.stat, nil
	}
	return at.askSpace(ctx)
}

// offlineSpace describes the room for unsent changes.
func (t *Tree) offlineSpace() p9.FSStat {
	const blockSize = 4096
	changes, bytes := t.log.Size()
	free := uint64(max(0, t.cfg.Size-bytes)) / blockSize
	return p9.FSStat{
		BlockSize: blockSize, NameLength: 255, Blocks: uint64(t.cfg.Size) / blockSize, BlocksFree: free, BlocksAvailable: free,
		Files: changelog.MaxChanges, FilesFree: uint64(max(0, changelog.MaxChanges-changes)),
	}
}

// renewSpace asks in the background, if answers are kept.
func (t *Tree) renewSpace() {
	if t.cfg.WriteBehind && !t.space.asking {
		t.space.asking = true
		t.spawn(func() { _, _ = t.Root.askSpace(t.ctx) }) // after a failure the old answer runs out
	}
}

func (n *Node) askSpace(ctx context.Context) (p9.FSStat, error) {
	t := n.t
	r := &record.StatFS{}
	err := n.ask(ctx, func(ref record.Ref) record.Record {
		r.File = ref
		return r
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	t.space.asking = false
	if err == nil && n == t.Root && t.cfg.WriteBehind {
		t.space = space{stat: r.Reply, at: time.Now()}
	}
	return r.Reply, err
}
