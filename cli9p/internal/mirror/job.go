package mirror

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxTasks is how many may wait or run at once. A Dest or a Carrier that holds
// a descriptor for each has a lower limit of its own.
const maxTasks = 2048

// A Job is one copy. Its counters may be read while it runs.
type Job struct {
	Source  Source
	Dest    Dest
	Carrier Carrier
	Options

	// The callbacks are called one at a time, and each may be nil.
	OnChange func(Change)   // for every name, in order
	OnSent   func(Change)   // when a regular file has arrived
	OnError  func(*Failure) // for single files; without it, the first failure ends the job

	Files, Unchanged atomic.Int64 // not counting folders
	Bytes, Total     atomic.Int64 // of the files to be copied: dealt with, and found so far

	// Incomplete says that some of the source could not be listed, so that
	// nothing is deleted. The caller sets it if an operand could not be found.
	Incomplete bool

	// Spared is how many deletions MaxDelete has prevented.
	Spared int

	abort   context.CancelCauseFunc
	uid     p9.UID
	groups  []p9.GID
	guesses guesses
	origins origins
	held    atomic.Int64   // entries that have been scanned and not yet walked
	scans   sync.WaitGroup // of the goroutines that look ahead
	places  chan struct{}  // one for each task
	tasks   sync.WaitGroup
	telling sync.Mutex // held while a callback runs

	// Only the goroutine of Run uses the rest.
	hasOld     bool // the destination had something in it
	extras     []*extra
	moves      []*folder // that have an origin
	moved      []*extra  // the origins that have been renamed, with their new paths
	postponed  []postponed
	followers  []func()
	leaders    map[record.ID]*leader
	unfinished []*folder // each after those below it
	deleted    int
}

// Run makes dst a copy of top. It returns the error that ended the job, if one did.
func (j *Job) Run(ctx context.Context, top *Node, dst File) error {
	ctx, j.abort = context.WithCancelCause(ctx)
	defer j.scans.Wait()
	defer j.abort(nil)
	j.uid, j.groups = j.Dest.User()
	j.places = make(chan struct{}, maxTasks)
	j.origins.settled.L = &j.origins.mu
	j.leaders = map[record.ID]*leader{}

	// The top has a folder too, of which only the path is known.
	above := &folder{pair: new(pair)}
	above.dst.Path, _ = files.Split(dst.Path)
	first := &pair{src: top.File, dst: dst, node: top, umask: j.Umask}
	j.examine(ctx, above, first)
	j.guess(ctx, first)
	j.visit(ctx, above, first)
	j.unfinished = append(j.unfinished, above)

	j.moveFolders(ctx)
	j.listExtras(ctx)
	j.sendPostponed(ctx)
	for _, follow := range j.followers {
		follow()
	}
	j.tasks.Wait()
	j.deleteExtras(ctx)
	j.tasks.Wait()
	j.finishFolders(ctx)
	return context.Cause(ctx)
}

// A task is work that runs beside the walk.
type task struct {
	done chan struct{}
	ok   bool // set before done is closed
}

func newTask() *task { return &task{done: make(chan struct{})} }

// succeeds waits for t. A nil task has succeeded.
func (t *task) succeeds() bool {
	if t == nil {
		return true
	}
	<-t.done
	return t.ok
}

// start runs work, which is about a path of the Dest, once the tasks in after
// have succeeded. Those must have been started, so that none waits for a place.
func (j *Job) start(ctx context.Context, path string, work func() error, after ...*task) *task {
	t := newTask()
	j.startAs(ctx, t, path, work, after...)
	return t
}

// startAs is start for a task that others already know of.
func (j *Job) startAs(ctx context.Context, t *task, path string, work func() error, after ...*task) {
	if j.DryRun {
		t.ok = true
		close(t.done)
		return
	}
	j.places <- struct{}{}
	j.tasks.Go(func() {
		defer func() { <-j.places }()
		defer close(t.done)
		for _, before := range after {
			if !before.succeeds() {
				return
			}
		}
		if ctx.Err() == nil {
			err := work()
			t.ok = err == nil
			j.fail(ctx, j.ofDest(path, err))
		}
	})
}

func (j *Job) tell(to func(Change), c Change) {
	if to != nil {
		j.telling.Lock()
		defer j.telling.Unlock()
		to(c)
	}
}

// A Failure is what went wrong with one file.
type Failure struct {
	Path     string // as its side shows it
	InSource bool
	Err      error
}

func (f *Failure) Error() string { return f.Path + ": " + f.Err.Error() }
func (f *Failure) Unwrap() error { return f.Err }

// Vanished reports whether the file was listed in the source, and was gone when its turn came.
func (f *Failure) Vanished() bool { return f.InSource && isAbsent(f.Err) }

func isAbsent(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, linux.ENOENT) }

type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

// OfSource marks a Carrier's error as being about the source. It keeps nil.
func OfSource(err error) error {
	if err == nil {
		return nil
	}
	return sourceError{err}
}

// Cause returns err without the name in it, which may be a temporary or a relative one.
func Cause(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	if e, ok := errors.AsType[*os.LinkError](err); ok {
		return e.Err
	}
	return err
}

func (j *Job) ofSource(path string, err error) *Failure {
	return &Failure{Path: j.Source.Show(path), InSource: true, Err: Cause(err)}
}

// ofDest returns nil if err is nil, and err itself if that is a Failure.
func (j *Job) ofDest(path string, err error) *Failure {
	if f, ok := errors.AsType[*Failure](err); ok || err == nil {
		return f
	}
	return &Failure{Path: j.Dest.Show(path), Err: Cause(err)}
}

// ofCarrier names the side that a Carrier's error is about.
func (j *Job) ofCarrier(p *pair, err error) *Failure {
	if e, ok := errors.AsType[sourceError](err); ok {
		return j.ofSource(p.src.Path, e.error)
	}
	return j.ofDest(p.dst.Path, err)
}

// fail reports f, unless it is nil, and ends the job if the rest would fail too.
func (j *Job) fail(ctx context.Context, f *Failure) {
	if f == nil || ctx.Err() != nil {
		return
	}
	errno := lbfsproto.Errno(f.Err)
	if j.OnError == nil || errors.Is(f, session.ErrAway) || errno == linux.ENOSPC || errno == linux.EDQUOT || errno == linux.EROFS {
		j.abort(f)
		return
	}
	j.telling.Lock()
	defer j.telling.Unlock()
	j.OnError(f)
}

func refusal(errno linux.Errno, format string, args ...any) error {
	return &record.Error{Errno: errno, Text: fmt.Sprintf(format, args...)}
}

// Join returns the path of a folder's entry. Unlike path.Join it leaves dir as
// it is, where ".." may follow a symbolic link.
func Join(dir, name string) string {
	if dir == "" || dir[len(dir)-1] == '/' {
		return dir + name
	}
	return dir + "/" + name
}
