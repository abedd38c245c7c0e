package files

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/semaphore"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

const (
	maxFiles    = 256      // in flight
	maxFolders  = 512      // open, besides those on the way to them
	maxMemory   = 24 << 20 // bytes of files in flight
	maxAttempts = 4        // at a file that keeps changing
)

// A Job is one copy or removal. Its counters may be read while it runs.
type Job struct {
	Session             *session.Session
	Recursive, Checksum bool
	OnError             func(error) // gets the failures of single files, one at a time; if nil, the first ends the job

	Files, Unchanged atomic.Int64
	Bytes, Total     atomic.Int64 // of the files to be copied: dealt with, and found so far

	op             string
	lister         lister
	abort          context.CancelCauseFunc
	files, folders chan struct{}
	memory         *semaphore.Weighted
	turn           sync.Mutex // held while a folder starts its files: neighbours compress well together
	reporting      sync.Mutex // held while OnError runs
}

// run calls f, and returns its error or the one that ended the job.
func (j *Job) run(ctx context.Context, op, name string, f func(context.Context) error) error {
	ctx, j.abort = context.WithCancelCause(ctx)
	defer j.abort(nil)
	j.op, j.lister.session, j.memory = op, j.Session, semaphore.NewWeighted(maxMemory)
	j.lister.exact = j.Checksum
	j.files, j.folders = make(chan struct{}, maxFiles), make(chan struct{}, maxFolders)
	if err := f(ctx); err != nil {
		j.abort(j.about(name, err))
	}
	return context.Cause(ctx)
}

// A named is an error that knows which file it is about.
type named struct{ *fs.PathError }

func (n named) Unwrap() error { return n.PathError }

// about names the file that err is about, in place of any temporary or relative name.
func (j *Job) about(name string, err error) error {
	if _, ok := errors.AsType[named](err); ok || err == nil {
		return err
	}
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	} else if e, ok := errors.AsType[*os.LinkError](err); ok {
		err = e.Err
	}
	return named{&fs.PathError{Op: j.op, Path: name, Err: err}}
}

// check deals with the outcome for one file of a tree.
func (j *Job) check(ctx context.Context, name string, err error) {
	if err == nil || ctx.Err() != nil {
		return
	}
	errno := lbfsproto.Errno(err)
	if err = j.about(name, err); j.OnError == nil || errors.Is(err, session.ErrAway) ||
		errno == linux.ENOSPC || errno == linux.EDQUOT || errno == linux.EROFS { // the rest would fail too
		j.abort(err)
		return
	}
	j.reporting.Lock()
	defer j.reporting.Unlock()
	j.OnError(err)
}

// spread does the work of one folder, and waits for it. Subfolders start first,
// so that their listings are there when the link has room for their files.
// One that finds no free place runs on this goroutine, so none waits for another.
func (j *Job) spread(ctx context.Context, folders, files []func()) {
	var wg sync.WaitGroup
	defer wg.Wait()
	start := func(places chan struct{}, f func()) {
		wg.Go(func() {
			defer func() { <-places }()
			f()
		})
	}
	startFolders := func() {
		for ; len(folders) > 0 && ctx.Err() == nil; folders = folders[1:] {
			select {
			case j.folders <- struct{}{}:
				start(j.folders, folders[0])
			default:
				return
			}
		}
	}
	if startFolders(); len(files) > 0 {
		j.turn.Lock()
		for ; len(files) > 0 && ctx.Err() == nil; files = files[1:] {
			j.files <- struct{}{}
			start(j.files, files[0])
		}
		j.turn.Unlock()
	}
	for startFolders(); len(folders) > 0 && ctx.Err() == nil; startFolders() {
		folders[0]()
		folders = folders[1:]
	}
}

// A meter counts one attempt at a file into the job's bytes.
type meter struct {
	job        *Job
	size       int64
	progressed atomic.Int64
}

// meter starts an attempt at a file that was counted into Total as listed bytes.
func (j *Job) meter(listed, size int64) *meter {
	j.Total.Add(size - listed)
	return &meter{job: j, size: size}
}

func (m *meter) add(n int64) {
	m.progressed.Add(n)
	m.job.Bytes.Add(n)
}

// end counts the file whole, or not at all.
func (m *meter) end(listed int64, err error) {
	if m.job.Bytes.Add(-m.progressed.Load()); err == nil {
		m.job.Bytes.Add(m.size)
		m.job.Files.Add(1)
	} else {
		m.job.Total.Add(listed - m.size)
	}
}
