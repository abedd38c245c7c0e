package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

// copyHelp is what get and put have in common.
const copyHelp = `

The destination is the copy's own name, so the same command run again brings the
copy up to date. The copy goes inside the destination if that ends in a slash or
is ".", if there are several sources, or if a file is copied to a folder.

With -r, modes, times and symbolic links are kept, nothing is deleted, and a file
with the same size and time is left alone. A file that fails does not stop the rest.`

// hostPath matches what scp and rsync take for [user@]host:path, but not a time of day.
var hostPath = regexp.MustCompile(`^([\w.-]+@)?([A-Za-z][\w.-]*|\d+(\.\d+){3}):`)

// noteHostPath warns of an operand that is probably meant for another host. It is still a file's name.
func noteHostPath(cmd *cobra.Command, args []string) {
	for _, name := range args {
		if _, err := os.Lstat(name); err != nil && hostPath.MatchString(name) && filepath.VolumeName(name) == "" {
			host, _, _ := strings.Cut(name, ":")
			fmt.Fprintf(cmd.ErrOrStderr(), "lbfs: %q is taken for a file's name; for a host, use `lbfs rsync` or `lbfs -a %s:DIR %s`, and for no warning, put ./ before it\n",
				name, host, cmd.Name())
			return
		}
	}
}

type copyFlags struct {
	cli9p.CopyOptions
	quiet bool
}

func (f *copyFlags) addTo(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVarP(&f.Recursive, "recursive", "r", false, "copy folders with all that is in them")
	cmd.Flags().BoolVarP(&f.Checksum, "checksum", "c", false, "compare contents, even where size and time are the same")
	cmd.Flags().BoolVarP(&f.quiet, "quiet", "q", false, "print only errors")
	return cmd
}

// limitGarbage keeps the garbage of a large file's buffers from doubling what they take.
func limitGarbage() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(128 << 20)
	}
}

// run copies each source, shows the progress, and ends with what it all cost.
func (f *copyFlags) run(ctx context.Context, w *workspace, sources []string, one func(string, cli9p.CopyOptions) (cli9p.Tally, error)) error {
	limitGarbage()
	began, progress := time.Now(), show.NewProgress(w.stderr)
	var done cli9p.Tally
	plus := func(t cli9p.Tally) cli9p.Tally {
		return cli9p.Tally{Files: done.Files + t.Files, Unchanged: done.Unchanged + t.Unchanged, Bytes: done.Bytes + t.Bytes, Total: done.Bytes + t.Total}
	}
	traffic := func() (sent, received int64) {
		sent, received = w.Traffic()
		return sent - w.sent, received - w.received
	}
	o := f.CopyOptions
	o.OnError = func(err error) {
		progress.Clear()
		w.warn(err)
	}
	if !f.quiet {
		o.Progress = func(t cli9p.Tally) {
			sent, received := traffic()
			progress.Update(plus(t), sent+received)
		}
	}
	err := w.each(ctx, sources, func(name string) error {
		defer progress.Clear()
		t, err := one(name, o)
		done = plus(t)
		return err
	})
	if err != nil || f.quiet {
		return err
	}
	sent, received := traffic()
	_, err = fmt.Fprintln(w.stdout, show.Closing(done, sent, received, time.Since(began)))
	return err
}
