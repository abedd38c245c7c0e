package main

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/backup"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func newSaveCommand(f *groupFlags) *cobra.Command {
	var o backup.SaveOptions
	var forget backup.ForgetOptions
	var verbose bool
	cmd := &cobra.Command{
		Use:   "save [flags] PATH...",
		Short: "Make a snapshot of files and folders",
		Long: `Save makes a snapshot, and succeeds when --degree holders have each part of it
on disk. It reads only files that have changed, and sends only new chunks, once.
An interrupted save goes on from what arrived.

Each PATH is saved under its name as typed, less a leading / or ../. A PATH that
is a symbolic link is followed, and no other is.

A file that cannot be read is reported, and the rest is saved. With too few
holders or too little room, the snapshot has fewer copies until the holders can
make more. Both end with exit code 1.

With --keep flags, a save that has made a snapshot goes on as "lbfs backup forget"
does with them, even if its exit code is to be 1.

Patterns:
  *.o  build/tmp   that name, or those names, at any depth
  cache/           only folders
  /var/log  ~/x    from the root, or from the home folder
  ./out            from the working folder
  a/**/b           any number of names between
  !keep.o          is saved, although an earlier pattern matches`,
		Example: `  lbfs backup save ~/work
  lbfs backup save --degree 3 --exclude node_modules --one-file-system ~ /etc`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if o.Degree < 1 || o.Degree > backup.MaxDegree {
				return usageErrorf("--degree is the number of copies, from 1 to %d", backup.MaxDegree)
			}
			if err := checkKeepRules(forget); err != nil {
				return withExit(exitUsage, err)
			}
			o.Paths = args
			return f.withOwner(cmd, func(r *ownerRun) error {
				o.OnSkip = r.warn
				o.Progress = r.showProgress("file")
				if (verbose || o.DryRun) && !f.json {
					name := show.Namer(cmd.OutOrStdout())
					o.OnRead = func(path string) { r.printf("%s\n", name(path)) }
				}
				result, err := r.Save(cmd.Context(), o)
				r.meter.Stop()
				err = reportSave(f, r, o, result, err)
				// Without a snapshot, a forget would free the packs that the next save goes on from.
				if result.Snapshot != "" && hasKeepRule(forget) {
					err = errors.Join(err, runForget(r, forget, f.json))
				}
				return err
			})
		},
	}
	addKeepFlags(cmd, &forget)
	flags := cmd.Flags()
	flags.IntVar(&o.Degree, "degree", 2, "how many holders keep a copy")
	flags.StringArrayVar(&o.Excludes, "exclude", nil, "leave out what matches this `pattern`; may be repeated")
	flags.StringArrayVar(&o.ExcludeFiles, "exclude-file", nil, "read a pattern from each line of this `file`; may be repeated")
	flags.BoolVarP(&o.OneFileSystem, "one-file-system", "x", false, "do not enter other file systems than those of the PATHs")
	flags.BoolVarP(&o.DryRun, "dry-run", "n", false, "name the files that are new or changed, and send nothing")
	flags.BoolVarP(&verbose, "verbose", "v", false, "name the files that are new or changed")
	return cmd
}

// reportSave prints what Save returned, and returns the command's error.
func reportSave(f *groupFlags, r *ownerRun, o backup.SaveOptions, result backup.SaveResult, err error) error {
	if err != nil && result.Snapshot == "" {
		return withExit(exitFailed, err) // no holder at all is just too few
	}

	counts := fmt.Sprintf("%s, %s; %d read, %s new", show.Count(result.Files, "file"), show.Size(result.Bytes), result.Read, show.Size(result.NewBytes))
	switch {
	case f.json:
		err = cmp.Or(err, show.JSON(r.cmd.OutOrStdout(), struct {
			backup.SaveResult
			runCost
		}{result, r.costObject()}))
	case o.DryRun:
		r.printf("would save %s\n", counts)
	default:
		r.printf("snapshot %.8s: %s; %d of %d copies; %s\n", result.Snapshot, counts, result.Copies, result.Degree, r.cost())
	}
	if result.First && !o.DryRun {
		key, _ := filepath.Abs(f.keyFile)
		fmt.Fprintf(r.cmd.ErrOrStderr(), `lbfs: If you lose your key, this backup is lost with it: nobody else can read it.
lbfs: The key is %s. Keep a copy of it, and of the group file, away from this machine.
`, cmp.Or(key, f.keyFile))
	}
	if result.Skipped > 0 {
		return errors.Join(err, fmt.Errorf("the snapshot lacks %s that could not be read", show.Count(result.Skipped, "name")))
	}
	return err
}
