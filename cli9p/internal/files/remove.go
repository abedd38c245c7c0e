package files

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"sync"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxRemovals is how many goroutines the removal of a tree may have.
const maxRemovals = 768

// Remove removes a file, or a folder that is empty unless all is set. It stops
// at the first failure, which is a *fs.PathError.
func Remove(ctx context.Context, s *session.Session, name string, all bool) error {
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	r := &removal{session: s, all: all, abort: abort, places: make(chan struct{}, maxRemovals)}
	if err := r.removeName(ctx, name); err != nil {
		r.fail(name, err)
	}
	return context.Cause(ctx)
}

type removal struct {
	session *session.Session
	all     bool
	abort   context.CancelCauseFunc
	places  chan struct{}
}

func (r *removal) fail(name string, err error) {
	r.abort(&fs.PathError{Op: "remove", Path: "/" + name, Err: err})
}

func (r *removal) removeName(ctx context.Context, name string) error {
	if name == "" {
		return refusal(linux.EBUSY, "the root cannot be removed; name what is in it")
	}
	f, err := Resolve(ctx, r.session, name, false)
	if err != nil {
		return err
	}
	return r.remove(ctx, f)
}

func (r *removal) remove(ctx context.Context, f File) error {
	if f.Mode.IsDir() && r.all {
		entries, err := List(ctx, r.session, f.Path)
		if err != nil && !errors.Is(err, linux.EACCES) { // it may be empty
			return err
		}
		r.removeEntries(ctx, f.Path, entries)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	dir, name := Split(f.Path)
	return r.session.Call(ctx, lbfsproto.Urgent, &record.Remove{Dir: record.Ref{Path: dir}, Name: name, IsDir: f.Mode.IsDir()})
}

// removeEntries does on its own goroutine what finds no free place, so that no folder waits for another.
func (r *removal) removeEntries(ctx context.Context, dir string, entries []record.Entry) {
	var wg sync.WaitGroup
	defer wg.Wait()
	for _, e := range entries {
		child := File{path.Join(dir, e.Name), e.Attr}
		work := func() {
			if err := r.remove(ctx, child); err != nil && !errors.Is(err, linux.ENOENT) {
				r.fail(child.Path, err)
			}
		}
		select {
		case r.places <- struct{}{}:
			wg.Go(func() {
				defer func() { <-r.places }()
				work()
			})
		default:
			work()
		}
		if ctx.Err() != nil {
			return
		}
	}
}
