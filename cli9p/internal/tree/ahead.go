//go:build linux

package tree

import (
	"errors"
	"sync"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/cli9p/internal/prefetch"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// ahead tells the guesser what programs do, and fetches what it says. Its
// methods are called without Tree.mu.
type ahead struct {
	t       *Tree
	scatter prefetch.Scatter

	mu      sync.Mutex // guards guesser; never held with Tree.mu
	guesser *prefetch.Guesser[*known.File]
}

func (a *ahead) init(t *Tree) {
	a.t = t
	a.guesser = prefetch.New(knownTree{t})
}

// tell runs note, and starts the jobs that follow from it. Without leases, what is fetched ahead would be of no use.
func (a *ahead) tell(note func()) {
	t := a.t
	if !t.server.Load().hasLeases() {
		return
	}
	a.mu.Lock()
	note()
	jobs := a.guesser.Jobs()
	a.mu.Unlock()
	if len(jobs) == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, job := range jobs {
		t.spawn(func() {
			entries := a.run(job)
			a.tell(func() { a.guesser.Done(job, entries) })
		})
	}
}

func (a *ahead) listing(dir *known.File) { a.tell(func() { a.guesser.Listing(dir) }) }

func (a *ahead) listed(dir *known.File) { a.tell(func() { a.guesser.Listed(dir) }) }

func (a *ahead) lookingUp(dir *known.File, missed bool) {
	a.tell(func() { a.guesser.LookingUp(dir, missed) })
}

func (a *ahead) opened(f *known.File, cached bool) (large bool) {
	a.tell(func() { large = a.guesser.Opened(f, cached) })
	return large
}

func (a *ahead) streamed(f *known.File, run int64) (most bool) {
	a.tell(func() { most = a.guesser.Streamed(f, run) })
	return most
}

// run returns how many entries a listing took. A program will meet any error itself.
func (a *ahead) run(job prefetch.Job[*known.File]) (entries int) {
	t := a.t
	if job.Listing {
		children, err := job.File.List(t.ctx, lbfsproto.Ahead)
		if errors.Is(err, known.ErrLargeFolder) {
			return record.MaxEntries
		}
		return len(children)
	}
	t.mu.Lock()
	n := t.nodeOf(job.File)
	if n.file != nil || n.gone {
		t.mu.Unlock()
		return 0
	}
	f := n.ensureFile()
	f.jobs++
	t.mu.Unlock()

	_ = versionReader{file: f}.ensure(t.ctx, lbfsproto.Ahead, record.Range{Len: job.Bytes}, record.Range{})

	t.mu.Lock()
	defer t.mu.Unlock()
	f.jobs--
	f.releaseIfIdle()
	return 0
}

// knownTree is the server's files, as a prefetch.Tree.
type knownTree struct{ t *Tree }

func (knownTree) Place(f *known.File) (*known.File, string) {
	at := f.Place()
	return at.Dir, at.Name
}

func (knownTree) Children(dir *known.File) (children []prefetch.Child[*known.File]) {
	for _, c := range dir.Children() {
		children = append(children, prefetch.Child[*known.File](c))
	}
	return children
}

func (knownTree) Describe(f *known.File) prefetch.Info {
	a := f.State().Attr
	return prefetch.Info{IsDir: a.Mode.IsDir(), IsRegular: a.Mode.IsRegular(), Size: a.Size}
}

func (k knownTree) Wanted(f *known.File, bytes int64) bool {
	if f.IsDir() {
		return !f.IsLarge()
	}
	state := f.State()
	_, _, room := k.t.store.Usage()
	return state.Trusted && bytes <= room/64 && k.t.user().May(&state.Attr, nil, access.Read) && !k.t.store.Has(&state.Attr)
}
