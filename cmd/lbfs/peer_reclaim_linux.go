package main

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/backup"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/meter"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/units"
)

func newReclaimCommand(f *groupFlags) *cobra.Command {
	return &cobra.Command{
		Use:   "reclaim [flags] SIZE",
		Short: "Change how much this machine's holder offers",
		Long: `Reclaim tells the running holder with this key to offer SIZE from now on, which
may be 0, and waits until its packs fit. The holder hands each pack over before
it drops it, and goes on if this command is ended or the holder is restarted.
If the others cannot take a pack, it stays, and the exit code is 1.

The offer lasts until the next reclaim, or a start with another --space. With
-a, the holder is called at that address, and not at the one in the group file.`,
		Example: "  lbfs peer reclaim 50G",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			o := backup.ReclaimOptions{KeyFile: f.keyFile, GroupFile: f.groupFile(), Timeout: f.timeout}
			if err := (*units.Size)(&o.Offer).Set(args[0]); err != nil {
				return usageErrorf("%q: %w", args[0], err)
			}
			if cmd.Flags().Changed("addr") {
				o.Addr = f.addr
			}
			if err := checkTLSAddr("--addr", o.Addr); err != nil {
				return err
			}
			return runReclaim(cmd, o, f.json)
		},
	}
}

func runReclaim(cmd *cobra.Command, o backup.ReclaimOptions, asJSON bool) error {
	var held atomic.Int64
	o.Progress = held.Store
	progress := meter.New(cmd.ErrOrStderr())
	progress.Start(func() string { return show.Size(max(0, held.Load()-o.Offer)) + " left to hand over" })
	used, err := backup.Reclaim(cmd.Context(), o)
	progress.Stop()
	switch {
	case errors.Is(err, backup.ErrNotRunning):
		return withExit(exitUnreachable, err)
	case err != nil && used == 0:
		return err
	case asJSON:
		return errors.Join(err, show.JSON(cmd.OutOrStdout(), map[string]int64{"offered_bytes": o.Offer, "used_bytes": used}))
	}
	fmt.Fprintf(cmd.OutOrStdout(), "offers %s, and holds %s\n", show.Size(o.Offer), show.Size(used))
	return err
}
