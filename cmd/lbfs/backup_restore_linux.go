package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/backup"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func newRestoreCommand(f *groupFlags) *cobra.Command {
	var o backup.RestoreOptions
	cmd := &cobra.Command{
		Use:   "restore [flags] SNAPSHOT OUT [PATH...]",
		Short: "Write a snapshot, or some of it, into a folder",
		Long: `Restore writes SNAPSHOT, which is "latest" or the start of an ID, into the folder
OUT, under the names that "lbfs backup list SNAPSHOT" shows. A PATH is such a
name, or where the file was when it was saved.

It writes nothing outside OUT, removes nothing, and leaves alone what is already
right. A file that differs is reported and kept, unless --overwrite is given;
then only the chunks that it lacks are fetched. Each file appears whole.`,
		Example: `  lbfs backup restore latest restored
  lbfs backup restore --overwrite 5f3a9c01 / ~/work/notes`,
		Args: cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			o.Snapshot = args[0]
			o.Target = args[1]
			o.Paths = args[2:]
			return f.withOwner(cmd, func(r *ownerRun) error { return runRestore(r, o, f.json) })
		},
	}
	cmd.Flags().BoolVar(&o.Overwrite, "overwrite", false, "replace files that differ, and set the attributes of those that do not")
	return cmd
}

func runRestore(r *ownerRun, o backup.RestoreOptions, asJSON bool) error {
	o.OnProblem = r.warn
	o.Progress = r.showProgress("file")
	result, err := r.Restore(r.cmd.Context(), o)
	r.meter.Stop()
	if err != nil {
		return err
	}
	if asJSON {
		err = show.JSON(r.cmd.OutOrStdout(), struct {
			backup.RestoreResult
			runCost
		}{result, r.costObject()})
	} else {
		r.printf("snapshot %.8s: restored %s, %s (%s reused); %d already there; %s\n",
			result.Snapshot, show.Count(result.Files, "file"), show.Size(result.Bytes), show.Size(result.Reused), result.Unchanged, r.cost())
	}
	if result.Failed > 0 {
		err = errors.Join(err, fmt.Errorf("%s could not be restored exactly", show.Count(result.Failed, "name")))
	}
	if result.Kept > 0 {
		err = errors.Join(err, fmt.Errorf("left %s as found; --overwrite replaces what differs", show.Count(result.Kept, "name")))
	}
	return err
}
