//go:build linux

package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	pinListings = 32       // at once
	pinFetches  = 64       // likewise
	pinBytes    = 24 << 20 // in those

	maxDepth = 2048 // of folders; two machines' renames can tie a loop in the view
)

// A pass is one way through a pinned tree: it looks at all of it, and then fetches what the cache lacks.
type pass struct {
	t       *Tree
	top     string
	changes uint64 // the keeper's, when it began

	mu      sync.Mutex // guards the rest
	tally   Tally
	paths   map[string]bool // of its files, as the server has them
	missing []*Node
	problem error
}

func (t *Tree) newPass(top string) *pass {
	return &pass{t: t, top: top, changes: t.keeper.changes.Load(), paths: map[string]bool{}}
}

// note keeps the first problem. What has gone meanwhile, or may not be read, is none.
func (p *pass) note(n *Node, err error) {
	if err == nil || errors.Is(err, linux.ENOENT) || errors.Is(err, linux.ESTALE) || errors.Is(err, linux.EACCES) {
		return
	}
	err = fmt.Errorf("/%s: %w", n.Path(), err)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.problem = cmp.Or(p.problem, err)
}

// look lists the tree, and the folders on the way to it.
func (p *pass) look(ctx context.Context) error {
	top, err := p.t.Resolve(ctx, p.top)
	if err != nil {
		return err
	}
	for above := p.top; above != ""; {
		above, _ = path.Split(path.Clean(above))
		if dir, err := p.t.Resolve(ctx, above); err == nil {
			_, err = dir.list(ctx)
			p.note(dir, err)
		}
	}
	if top.dir == nil {
		p.count(top)
	}
	for level, depth := []*Node{top}, 0; top.dir != nil && len(level) > 0 && depth < maxDepth; depth++ {
		level = p.lookAt(ctx, level)
	}
	p.publish()
	return cmp.Or(ctx.Err(), p.problem)
}

// lookAt counts the files in some folders, and returns the folders in those.
func (p *pass) lookAt(ctx context.Context, level []*Node) (next []*Node) {
	var listing errgroup.Group
	listing.SetLimit(pinListings)
	for _, dir := range level {
		listing.Go(func() error {
			children, err := dir.list(ctx)
			p.note(dir, err)
			for _, child := range children {
				if child.Node.dir == nil {
					p.count(child.Node)
					continue
				}
				p.mu.Lock()
				next = append(next, child.Node)
				p.mu.Unlock()
			}
			return nil
		})
	}
	_ = listing.Wait() // problems are noted
	return next
}

// count takes t.mu.
func (p *pass) count(n *Node) {
	t := p.t
	t.mu.Lock()
	n.observe()
	a, at := n.base, n.path()
	needsBase := n.server != nil && (n.file == nil || n.file.drafts.KeepOf(a.Size) > 0)
	t.mu.Unlock()
	if !a.Mode.IsRegular() || !a.HasXattrs && !t.user().May(&a, nil, access.Read) {
		return
	}
	const block = 4096
	size := min(a.Size, a.Blocks*512+block) // holes take no room
	isMissing := needsBase && !t.store.HasAt(&a, at)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.paths[at] = true
	p.tally.Files++
	p.tally.Bytes += (size + block - 1) / block * block
	if isMissing {
		p.missing = append(p.missing, n)
		p.tally.MissingFiles++
		p.tally.MissingBytes += a.Size
	}
}

// publish shows the tally so far.
func (p *pass) publish() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.t.keeper.update(p.top, func(pin *Pin) { pin.Tally = p.tally })
}

func (p *pass) fetch(ctx context.Context) error {
	t := p.t
	room := semaphore.NewWeighted(pinBytes)
	var fetching errgroup.Group
	fetching.SetLimit(pinFetches)
	for _, n := range p.missing {
		if ctx.Err() == nil {
			fetching.Go(func() error {
				p.note(n, p.fetchFile(ctx, n, room))
				return nil
			})
		}
	}
	_ = fetching.Wait() // problems are noted
	if ctx.Err() != nil {
		return ctx.Err()
	}
	t.store.ForgetPaths(p.top, p.paths)
	if len(p.missing) > 0 || !slices.ContainsFunc(t.Pins(), func(pin Pin) bool { return pin.Path == p.top && !pin.triedAt.IsZero() }) {
		t.saveView()
	}
	p.conclude(p.problem)
	return p.problem
}

// fetchFile takes t.mu.
func (p *pass) fetchFile(ctx context.Context, n *Node, room *semaphore.Weighted) error {
	t := p.t
	t.mu.Lock()
	f, size := n.ensureFile(), n.base.Size
	f.jobs++
	t.mu.Unlock()
	defer func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		f.jobs--
		f.releaseIfIdle()
	}()
	for _, part := range record.Cut([]record.Range{{Len: size}}, 3*transfer.SegmentSize) {
		weight := min(part.Len, pinBytes/2)
		if err := room.Acquire(ctx, weight); err != nil {
			return err
		}
		err := versionReader{file: f}.ensure(ctx, lbfsproto.Bulk, part, record.Range{})
		room.Release(weight)
		if errors.Is(err, errMoving) || errors.Is(err, errReplaced) { // the next pass takes the new version
			t.keeper.changes.Add(1)
			return nil
		} else if err != nil {
			return err
		}
		p.gained(0, part.Len)
	}
	p.gained(1, 0)
	return nil
}

func (p *pass) gained(files, bytes int64) {
	p.mu.Lock()
	p.tally.MissingFiles -= files
	p.tally.MissingBytes -= bytes
	p.mu.Unlock()
	p.publish()
}

// conclude shows how the pass has ended.
func (p *pass) conclude(problem error) {
	k := &p.t.keeper
	k.update(p.top, func(pin *Pin) {
		pin.Problem = problem
		pin.triedAt = time.Now()
		pin.countedAt = p.changes
	})
}
