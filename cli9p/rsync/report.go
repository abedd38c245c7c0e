package rsync

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/rsync/internal/options"
)

// A report prints a run in the forms that rsync's users, and their scripts, know.
type report struct {
	*options.Options
	stdout, stderr io.Writer
	began          time.Time
	topName        string // of a single source that takes the destination's name
	printing       sync.WaitGroup

	mu       sync.Mutex // guards the rest, and the output, while a job runs
	drawn    bool       // the line of progress is on the screen
	failed   bool
	vanished bool
	totals   totals
	arrived  int // regular files
	bytes    int64
	waiting  []mirror.Change // to be printed; see lines.go
}

func newReport(o *options.Options, stdout, stderr io.Writer) *report {
	if o.Quiet {
		stdout = io.Discard
	}
	return &report{Options: o, stdout: stdout, stderr: stderr, began: time.Now()}
}

func complain(w io.Writer, format string, args ...any) {
	fmt.Fprintf(w, "lbfs rsync: %s\n", escape(fmt.Sprintf(format, args...)))
}

// erase takes the line of progress away. It needs r.mu.
func (r *report) erase() {
	if r.drawn {
		fmt.Fprint(r.stdout, "\r\x1b[K")
		r.drawn = false
	}
}

// printf prints a line. It needs r.mu.
func (r *report) printf(format string, args ...any) {
	r.erase()
	fmt.Fprintln(r.stdout, escape(fmt.Sprintf(format, args...)))
}

func (r *report) notice(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.printf(format, args...)
}

func (r *report) namesFiles() bool { return r.Verbose > 0 || r.Itemize > 0 || r.Progress }

func (r *report) begin() {
	switch {
	case !r.Recursive || r.Verbose == 0 && !r.Progress:
	case r.Sources[0].Remote:
		r.notice("receiving incremental file list")
	default:
		r.notice("sending incremental file list")
	}
}

func (r *report) created(dir string) {
	if r.namesFiles() {
		r.notice("created directory %s", dir)
	}
}

func (r *report) failure(f *mirror.Failure) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.erase()
	if f.Vanished() {
		r.vanished = true
		complain(r.stderr, "file has vanished: %q", f.Path)
	} else {
		r.failed = true
		complain(r.stderr, "%v", f)
	}
}

func (r *report) change(c mirror.Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	c.Name = r.nameOf(c)
	r.totals.add(&c)
	if r.namesFiles() && (c.Succeeds != nil || len(r.waiting) > 0) {
		r.enqueue(c)
	} else {
		r.print(&c)
	}
}

// print needs r.mu.
func (r *report) print(c *mirror.Change) {
	switch {
	case c.Action == mirror.Skip:
		r.printf("skipping non-regular file \"%s\"", c.Name)
	case c.Action == mirror.Blocked:
		r.printf("cannot delete non-empty directory: %s", c.Name)
	case c.Action == mirror.Leave:
		if r.Verbose > 1 {
			r.printf("%s is left alone", c.Name)
		}
	case c.Action == mirror.Send && r.Progress && !r.DryRun: // it is named when it has arrived
	default:
		r.describe(c)
	}
}

func (r *report) nameOf(c mirror.Change) string {
	return cmp.Or(strings.Trim(r.topName+"/"+c.Name, "/"), ".")
}

// describe needs r.mu.
func (r *report) describe(c *mirror.Change) {
	name := c.Name
	switch {
	case c.Attr.Mode.IsDir():
		name += "/"
	case c.Action == mirror.Link:
		name += " => " + c.LinkTo
	case c.Attr.Mode.IsSymlink() && c.Action != mirror.Delete:
		name += " -> " + c.Attr.Target
	}
	switch kept := c.Action == mirror.Keep; {
	case r.Itemize > 0:
		if !kept || c.Alters() || r.Itemize > 1 || r.Verbose > 1 {
			r.printf("%s %s", itemize(c, r.Options), name)
		}
	case !r.namesFiles():
	case c.Action == mirror.Delete:
		r.printf("deleting %s", name)
	case !kept || c.Attr.Mode.IsDir() && c.Alters():
		r.printf("%s", name)
	case r.Verbose > 1 && !c.Attr.Mode.IsDir():
		r.printf("%s is uptodate", c.Name)
	}
}

func (r *report) sent(c mirror.Change) {
	if !r.Progress {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	c.Name = r.nameOf(c)
	r.arrived++
	r.bytes += c.Attr.Size
	r.describe(&c)
	elapsed := time.Since(r.began)
	r.printf("%s (xfr#%d, to-chk=%d/%d)",
		r.progress(c.Attr.Size, 1, float64(r.bytes)/elapsed.Seconds(), elapsed), r.arrived, r.totals.sent-r.arrived, r.totals.all.sum())
}

func (r *report) progress(bytes int64, share, rate float64, clock time.Duration) string {
	unit := "kB/s"
	rate /= 1024
	for _, larger := range []string{"MB/s", "GB/s"} {
		if rate > 1024 {
			rate, unit = rate/1024, larger
		}
	}
	s := int(clock.Seconds())
	return fmt.Sprintf("%15s %3.0f%% %7.2f%s %4d:%02d:%02d", number(bytes, r.Human), 100*share, rate, unit, s/3600, s/60%60, s%60)
}

// watch shows on a terminal how far the whole job has got, until stop is called.
func (r *report) watch(j *mirror.Job) (stop func()) {
	if f, ok := r.stdout.(*os.File); !ok || !r.Progress || r.DryRun || !term.IsTerminal(int(f.Fd())) {
		return func() {}
	}
	done := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for ticks := time.Tick(500 * time.Millisecond); ; {
			select {
			case <-ticks:
				r.draw(j.Bytes.Load(), j.Total.Load())
			case <-done:
				return
			}
		}
	})
	return func() {
		close(done)
		drawing.Wait()
		r.mu.Lock()
		defer r.mu.Unlock()
		r.erase()
	}
}

func (r *report) draw(bytes, total int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	rate := float64(bytes) / time.Since(r.began).Seconds()
	var left time.Duration
	if bytes > 0 {
		left = time.Duration(min(float64(total-bytes)/rate, 1e7)) * time.Second
	}
	fmt.Fprint(r.stdout, "\r", r.progress(bytes, float64(bytes)/float64(max(1, total)), rate, left))
	r.drawn = true
}

// end prints the figures, given the bytes that have crossed the link.
func (r *report) end(sent, received int64) {
	t := &r.totals
	size := func(n int64) string { return number(n, r.Human) }
	if r.Stats {
		r.notice("")
		r.notice("Number of files: %s", t.all)
		r.notice("Number of created files: %s", t.created)
		r.notice("Number of deleted files: %s", t.deleted)
		r.notice("Number of regular files transferred: %s", number(int64(t.sent), 0))
		r.notice("Total file size: %s bytes", size(t.size))
		r.notice("Total transferred file size: %s bytes", size(t.sentSize))
		r.notice("Total bytes sent: %s", size(sent))
		r.notice("Total bytes received: %s", size(received))
	}
	if !r.Stats && r.Verbose == 0 {
		return
	}
	wire, note := float64(max(1, sent+received)), ""
	if r.DryRun {
		note = " (DRY RUN)"
	}
	r.notice("")
	r.notice("sent %s bytes  received %s bytes  %s bytes/sec", size(sent), size(received), decimal(wire/time.Since(r.began).Seconds(), r.Human))
	r.notice("total size is %s  speedup is %s%s", size(t.size), decimal(float64(t.size)/wire, 0), note)
}
