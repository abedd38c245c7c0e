// Package rsync runs rsync's command line on the engine of cli9p's Get and Put.
package rsync

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/cli9p/internal/carry"
	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/remote"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/rsync/internal/options"
)

// A Command is the surroundings of a run.
type Command struct {
	Addr    string // the server of an operand that has a colon but no host
	Options cli9p.Options
	Umask   fs.FileMode // for new files without -p, on either side

	Stdin          io.Reader
	Stdout, Stderr io.Writer
}

// Usage describes the command line.
func Usage() string {
	return `Rsync takes rsync's command line, and leaves the same tree as rsync does. Either
the sources or the destination may be [user@]host:path, for which lbfs must be on
that host. With no host before the colon, the path is on the server that
"lbfs -a ADDR rsync" or $LBFS_ADDR names.

These are the options. --no- before a name turns one off, as in -a --no-o.
Any other is refused.

` + options.Usage()
}

// Run carries out a command line, without the program's name, and returns
// rsync's exit code. It has printed any errors. The option -e sets $LBFS_SSH
// for the whole process.
func (c *Command) Run(ctx context.Context, args []string) int {
	o, err := options.Parse(args, c.Stdin)
	switch {
	case errors.Is(err, options.ErrUnreadable):
		complain(c.Stderr, "%v", err)
		return exitIO
	case err != nil:
		complain(c.Stderr, "%v; see `lbfs rsync --help`", err)
		return exitUsage
	case o.Help:
		fmt.Fprint(c.Stdout, "Usage: lbfs rsync [OPTION...] SRC... DEST\n\n", Usage())
		return 0
	}
	for _, warning := range o.Warnings {
		complain(c.Stderr, "%s", warning)
	}
	o.Umask = p9.FileMode(c.Umask.Perm())
	r := &run{Options: o, command: c, job: &mirror.Job{Options: o.Options}}
	r.report = newReport(o, c.Stdout, c.Stderr)
	defer r.close()
	return r.conclude(ctx, r.copy(ctx))
}

// A run is one copy.
type run struct {
	*options.Options
	command *Command
	job     *mirror.Job
	report  *report
	session *session.Session // or nil
	outside *session.Session // or nil; see outside.go
	closers []func()         // called last to first
}

func (r *run) close() {
	for i := range r.closers {
		r.closers[len(r.closers)-1-i]()
	}
}

func (r *run) copy(ctx context.Context) error {
	if shell := cmp.Or(r.Shell, os.Getenv("LBFS_SSH"), os.Getenv("RSYNC_RSH")); shell != "" {
		if err := os.Setenv("LBFS_SSH", shell); err != nil {
			return fatalf(exitUsage, "-e: %w", err)
		}
	}
	chosen, err := r.choose(ctx)
	if err != nil {
		return err
	}
	r.spareOwnFiles()
	r.report.begin()
	top, dst, err := r.aim(ctx, chosen)
	if err != nil || chosen.count == 0 {
		return err
	}
	if r.Dest.Remote && !r.session.Extended() { // 9P2000.L cannot reach a symbolic link's own time
		r.job.LinkTimes = false
	}
	r.job.Carrier = r.carrier(ctx, top, chosen)
	r.job.OnChange = r.report.change
	r.job.OnSent = r.report.sent
	r.job.OnError = r.report.failure
	defer r.report.watch(r.job)()
	defer r.report.printing.Wait()
	return r.job.Run(ctx, top, dst)
}

func (r *run) carrier(ctx context.Context, top *mirror.Node, chosen *choice) mirror.Carrier {
	if tree, ok := r.job.Dest.(*remote.Tree); ok {
		manner := carry.Replace
		if r.InPlace {
			manner = carry.InPlace
		}
		return carry.NewUpload(tree, manner).ForTree()
	}
	landing := carry.Landing{Dest: r.job.Dest.(*local.Dest), InPlace: r.InPlace, Resume: r.Partial}
	switch {
	case r.session == nil && r.Rate > 0:
		return carry.NewCopy(landing, (&pacer{rate: r.Rate}).wait)
	case r.session == nil:
		return carry.NewCopy(landing, nil)
	}
	download := carry.NewDownload(r.session, landing)
	if chosen.count > 1 || !chosen.last.Mode.IsRegular() {
		download.ForTree(ctx, top.Filled()...)
	}
	if host, ok := r.job.Source.(*hostSource); ok {
		return host.carrier(ctx, download)
	}
	return download
}

// conclude prints how the run has ended, and returns its code.
func (r *run) conclude(ctx context.Context, err error) int {
	stderr := r.command.Stderr
	if ctx.Err() != nil {
		complain(stderr, "interrupted")
		return exitInterrupted
	}
	if err != nil {
		complain(stderr, "%v", err)
		if f, ok := errors.AsType[fatal](err); ok {
			return f.code
		} else if errors.Is(err, session.ErrAway) {
			return exitConnection
		}
		return exitIO
	}
	var sent, received int64
	for _, s := range []*session.Session{r.session, r.outside} {
		if s != nil {
			sent += s.Counters.WireSent.Load()
			received += s.Counters.WireReceived.Load()
		}
	}
	if r.session == nil && !r.DryRun {
		sent = r.job.Bytes.Load()
	}
	r.report.end(sent, received)
	if r.Delete && r.job.Incomplete {
		complain(stderr, "nothing was deleted, since some of the source could not be read")
	}
	if r.job.Spared > 0 {
		complain(stderr, "--max-delete stopped %d more deletions", r.job.Spared)
	}
	switch {
	case r.report.failed:
		complain(stderr, "some files or attributes were not copied; see the errors above")
		return exitPartial
	case r.job.Spared > 0:
		return exitMaxDelete
	case r.report.vanished:
		return exitVanished
	}
	return 0
}
