package mirror

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A tree that is larger than this keeps the link busy without guesses.
const (
	maxGuesses        = 4096    // folders
	maxGuessedEntries = 1 << 16 // going by the near side
)

// guesses are listings of the far side that were asked for before the scan got
// there. When a tree is brought up to date, both sides have mostly the same
// folders, so a deep tree costs no more round trips than a flat one.
type guesses struct {
	held atomic.Int64 // entries that have arrived

	mu       sync.Mutex
	listings map[string]*listing // by path; nil for one that has been taken; guarded by mu
	active   bool                // more may be added; guarded by mu
}

type listing struct {
	done    chan struct{} // closed when the rest is set
	entries []record.Entry
	ok      bool
	absent  bool
}

func (l *listing) isAbsent() bool {
	if l == nil {
		return false
	}
	select {
	case <-l.done:
		return l.absent
	default:
		return false
	}
}

// A lead is a folder of the near side, and where the far side would have it.
type lead struct {
	name, near, far string
	parent          *listing
}

// guess starts to list the far side's folders below top that the near side has too.
func (j *Job) guess(ctx context.Context, top *pair) {
	if top.sub == nil || !top.dst.Mode.IsDir() || !j.Recursive || j.OneFileSystem || j.Source.Far() == j.Dest.Far() {
		return
	}
	j.guesses.listings = map[string]*listing{}
	j.guesses.active = true
	queue := j.leads(top.node, "", top.dst.Path)
	operands := len(queue)
	near, far := j.Source, Source(j.Dest)
	if near.Far() {
		near, far = far, near
	}
	j.scans.Go(func() {
		defer j.guesses.end()
		seen := 0
		for i := 0; i < min(len(queue), maxGuesses) && ctx.Err() == nil; i++ {
			if max(seen, int(j.guesses.held.Load())) >= maxGuessedEntries {
				return
			}
			dir := queue[i]
			if dir.parent.isAbsent() {
				continue
			}
			entries, err := near.List(ctx, dir.near, nil)
			if err != nil { // the scan will report it
				continue
			}
			seen += len(entries)
			if len(entries) == 0 && i < operands && j.Source.Far() { // the scan asks for the whole tree
				continue
			}
			entries = j.unhidden(dir.name, entries)
			asked := j.ask(ctx, far, dir.far, entries)
			for _, e := range entries {
				if e.Attr.Mode.IsDir() {
					queue = append(queue, lead{Join(dir.name, e.Name), Join(dir.near, e.Name), Join(dir.far, e.Name), asked})
				}
			}
		}
	})
}

// leads returns the operands at or below n that are copied with their contents.
func (j *Job) leads(n *Node, name, dst string) (leads []lead) {
	for _, src := range n.Fill {
		if j.Source.Far() {
			leads = append(leads, lead{name: name, near: dst, far: src})
		} else {
			leads = append(leads, lead{name: name, near: src, far: dst})
		}
	}
	for element, child := range n.named {
		leads = append(leads, j.leads(child, Join(name, element), Join(dst, element))...)
	}
	return leads
}

func (g *guesses) end() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.active = false
}

// ask starts a listing, unless the scan has got there first.
func (j *Job) ask(ctx context.Context, far Source, dir string, like []record.Entry) *listing {
	g := &j.guesses
	g.mu.Lock()
	defer g.mu.Unlock()
	if _, taken := g.listings[dir]; taken {
		return nil
	}
	l := &listing{done: make(chan struct{})}
	g.listings[dir] = l
	j.scans.Go(func() {
		defer close(l.done)
		entries, err := far.List(ctx, dir, j.comparable(far, like))
		l.absent = isAbsent(err)
		if err == nil && g.held.Add(int64(len(entries))) <= 2*maxGuessedEntries {
			l.entries = entries
			l.ok = true
		}
	})
	return l
}

// take returns the listing of dir, if it has been asked for. None will be afterwards.
func (g *guesses) take(dir string) *listing {
	g.mu.Lock()
	defer g.mu.Unlock()
	l := g.listings[dir]
	if l != nil || g.active {
		g.listings[dir] = nil
	}
	return l
}

// list is side.List, by way of the guesses. whole says that all below dir will be wanted in full.
func (j *Job) list(ctx context.Context, side Source, dir string, like []record.Entry, whole bool) ([]record.Entry, error) {
	if !side.Far() {
		return side.List(ctx, dir, nil)
	}
	if l := j.guesses.take(dir); l != nil {
		<-l.done
		if l.ok {
			return l.entries, nil
		}
	}
	if lister, ok := side.(AheadLister); ok && whole && !j.Selective && !j.OneFileSystem {
		return lister.ListAhead(ctx, dir)
	}
	return side.List(ctx, dir, j.comparable(side, like))
}

// comparable returns like, unless the job needs more of a file than far would then tell.
func (j *Job) comparable(far Source, like []record.Entry) []record.Entry {
	needsMore := j.givesOwner() || j.Group || j.HardLinks || j.Xattrs
	if j.Check >= ByContents || needsMore && !far.Thorough() {
		return nil
	}
	return like
}
