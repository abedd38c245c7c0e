package remote

import (
	"context"
	"path"
	"sync"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// With more than this under way or in hand, there is enough to keep the link
// busy, and folders are listed one by one.
const (
	maxTreeCalls    = 64
	maxEntriesAhead = 1 << 15
)

// ahead holds the first pages of folders that came with one above them.
type ahead struct {
	mu      sync.Mutex             // guards the rest
	pages   map[string]record.Page // by path
	entries int                    // in pages
	calls   int                    // under way
}

// ListAhead implements mirror.AheadLister.
func (t *Tree) ListAhead(ctx context.Context, dir string) ([]record.Entry, error) {
	if t.Session.Revision() < 2 || !t.ahead.begin(dir) {
		return t.List(ctx, dir, nil)
	}
	r := &record.ListTree{Dir: record.Ref{Path: dir}}
	err := t.call(ctx, r)
	t.ahead.end(dir, r.Reply)
	if err != nil {
		return nil, err
	}
	return t.List(ctx, dir, nil)
}

// begin reports whether the tree at dir is to be asked for. If so, end must follow.
func (a *ahead) begin(dir string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	_, inHand := a.pages[dir]
	if inHand || a.calls == maxTreeCalls || len(a.pages)+a.entries >= maxEntriesAhead {
		return false
	}
	a.calls++
	return true
}

func (a *ahead) end(dir string, folders []record.FolderPage) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.calls--
	if a.pages == nil {
		a.pages = map[string]record.Page{}
	}
	for _, f := range folders {
		at := path.Join(dir, f.Path)
		a.entries += len(f.Entries) - len(a.pages[at].Entries)
		a.pages[at] = f.Page
	}
}

// take gives up the page of dir, if there is one.
func (a *ahead) take(dir string) (record.Page, bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	page, ok := a.pages[dir]
	delete(a.pages, dir)
	a.entries -= len(page.Entries)
	return page, ok
}
