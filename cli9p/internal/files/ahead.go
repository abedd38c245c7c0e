package files

import (
	"context"
	"errors"
	"os"
	"path"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A tree that is larger than this keeps the link busy without guesses.
const (
	maxGuesses        = 4096    // folders
	maxGuessedEntries = 1 << 16 // going by the local folders
)

// A lister lists the server's folders. When a tree is brought up to date, both
// ends have mostly the same folders, so it asks for all those of the local
// tree at once, and a deep tree costs no more round trips than a flat one.
type lister struct {
	session *session.Session
	exact   bool         // files that look the same are to be compared, so their stamps are needed
	held    atomic.Int64 // entries of guesses that have arrived

	mu       sync.Mutex
	listings map[string]*listing // nil for a path that has been taken; guarded by mu
	guessing bool                // guarded by mu
}

type listing struct {
	done    chan struct{}
	entries []record.Entry
	ok      bool
	absent  bool
}

// guess starts to list those folders below remote that are below the local
// folder too. The function that it returns ends that.
func (l *lister) guess(ctx context.Context, local, remote string) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	l.listings, l.guessing = map[string]*listing{}, true
	var wg sync.WaitGroup
	wg.Go(func() {
		defer func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.guessing = false
		}()
		type folder struct {
			path   string
			parent *listing
		}
		queue, seen := []folder{{}}, 0
		for i := 0; i < min(len(queue), maxGuesses) && max(seen, int(l.held.Load())) < maxGuessedEntries && ctx.Err() == nil; i++ {
			dir := queue[i]
			if dir.parent.isAbsent() {
				continue
			}
			entries, _ := os.ReadDir(filepath.Join(local, dir.path)) // the copy itself will report it
			asked := l.ask(ctx, &wg, path.Join(remote, dir.path), entries)
			seen += len(entries)
			for _, e := range entries {
				if e.IsDir() {
					queue = append(queue, folder{path.Join(dir.path, e.Name()), asked})
				}
			}
		}
	})
	return func() {
		cancel()
		wg.Wait()
	}
}

func (k *listing) isAbsent() bool {
	if k == nil {
		return false
	}
	select {
	case <-k.done:
		return k.absent
	default:
		return false
	}
}

// ask starts a listing, unless the copy has got there first.
func (l *lister) ask(ctx context.Context, wg *sync.WaitGroup, dir string, local []os.DirEntry) *listing {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, taken := l.listings[dir]; taken {
		return nil
	}
	k := &listing{done: make(chan struct{})}
	l.listings[dir] = k
	wg.Go(func() {
		defer close(k.done)
		entries, err := l.compare(ctx, dir, local)
		if k.absent = errors.Is(err, linux.ENOENT); err == nil && l.held.Add(int64(len(entries))) <= 2*maxGuessedEntries {
			k.entries, k.ok = entries, true
		}
	})
	return k
}

func (l *lister) compare(ctx context.Context, dir string, local []os.DirEntry) ([]record.Entry, error) {
	if l.exact {
		return List(ctx, l.session, dir)
	}
	return listLike(ctx, l.session, dir, entriesOf(local))
}

// list is List, once for each folder. local is the folder that it may be like.
func (l *lister) list(ctx context.Context, dir, local string) ([]record.Entry, error) {
	l.mu.Lock()
	k := l.listings[dir]
	if k != nil || l.guessing {
		l.listings[dir] = nil
	}
	l.mu.Unlock()
	if k != nil {
		if <-k.done; k.ok {
			return k.entries, nil
		}
	}
	entries, _ := os.ReadDir(local) // the copy itself will report it
	return l.compare(ctx, dir, entries)
}
