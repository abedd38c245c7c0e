package main

import (
	"cmp"
	"errors"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/backup"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/meter"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func newForgetCommand(f *groupFlags) *cobra.Command {
	var o backup.ForgetOptions
	var unused bool
	cmd := &cobra.Command{
		Use:   "forget [flags] [SNAPSHOT...]",
		Short: "Delete snapshots, and free their space",
		Long: `Forget deletes the named snapshots, or those that no --keep flag keeps. The flags
apply to each host and set of paths by itself, and count only days, weeks and
months that have a snapshot, in local time. A snapshot that lacks unreadable
files never takes the place of a complete one.

Holders then delete the packs that nothing needs, after their --grace; one that
is away does when it is back. A pack of which less than half is needed is
fetched, and that part is stored anew.`,
		Example: `  lbfs backup forget 5f3a9c01
  lbfs backup forget --keep-daily 7 --keep-weekly 4 --keep-monthly 12`,
		RunE: func(cmd *cobra.Command, args []string) error {
			o.Snapshots = args
			if err := checkForget(o, unused); err != nil {
				return withExit(exitUsage, err)
			}
			return f.withOwner(cmd, func(r *ownerRun) error { return runForget(r, o, f.json) })
		},
	}
	addKeepFlags(cmd, &o)
	flags := cmd.Flags()
	flags.BoolVar(&unused, "unused", false, "forget no snapshot, and only free the space that none needs")
	flags.BoolVarP(&o.DryRun, "dry-run", "n", false, "say what would go, and change nothing")
	return cmd
}

func addKeepFlags(cmd *cobra.Command, o *backup.ForgetOptions) {
	flags := cmd.Flags()
	flags.IntVar(&o.Keep.Last, "keep-last", 0, "keep the newest `N` snapshots")
	flags.IntVar(&o.Keep.Daily, "keep-daily", 0, "keep the newest snapshot of each of `N` days")
	flags.IntVar(&o.Keep.Weekly, "keep-weekly", 0, "keep the newest snapshot of each of `N` weeks")
	flags.IntVar(&o.Keep.Monthly, "keep-monthly", 0, "keep the newest snapshot of each of `N` months")
}

func hasKeepRule(o backup.ForgetOptions) bool {
	return max(o.Keep.Last, o.Keep.Daily, o.Keep.Weekly, o.Keep.Monthly) > 0
}

func checkKeepRules(o backup.ForgetOptions) error {
	if min(o.Keep.Last, o.Keep.Daily, o.Keep.Weekly, o.Keep.Monthly) < 0 {
		return errors.New("a --keep flag cannot be negative")
	}
	return nil
}

func checkForget(o backup.ForgetOptions, unused bool) error {
	if err := checkKeepRules(o); err != nil {
		return err
	}
	keeps := hasKeepRule(o)
	named := len(o.Snapshots) > 0
	switch {
	case keeps && named, unused && (keeps || named):
		return errors.New("give only one of these: snapshots, --keep flags, or --unused")
	case !keeps && !named && !unused:
		return errors.New("name the snapshots to forget, or keep at least one with --keep-last, --keep-daily, --keep-weekly or --keep-monthly")
	}
	return nil
}

func runForget(r *ownerRun, o backup.ForgetOptions, asJSON bool) error {
	r.meter = meter.New(r.cmd.ErrOrStderr()) // a save may have stopped the first
	r.meter.Start(r.cost)
	result, err := r.Forget(r.cmd.Context(), o)
	r.meter.Stop()
	if result.Forgotten == nil {
		return err
	}
	if asJSON {
		return cmp.Or(err, show.JSON(r.cmd.OutOrStdout(), result))
	}
	forgot, frees := "forgot", "frees"
	if o.DryRun {
		forgot, frees = "would forget", "would free"
	}
	for _, id := range result.Forgotten {
		r.printf("%s %.8s\n", forgot, id)
	}
	r.printf("%s left; %s %s a copy, in %s (%d repacked)\n",
		show.Count(int64(result.Kept), "snapshot"), frees, show.Size(result.Freed), show.Count(int64(result.Packs), "pack"), result.Repacked)
	return err
}
