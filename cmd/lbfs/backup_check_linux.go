package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/backup"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func newCheckCommand(f *groupFlags) *cobra.Command {
	var readData, verbose bool
	cmd := &cobra.Command{
		Use:   "check [flags]",
		Short: "Count each pack's copies, and see that every snapshot is whole",
		Long: `Check asks the holders what they have, and looks up every chunk of every
snapshot. It names the packs that are not at their degree, or with --verbose all.
A holder that does not answer counts for nothing.

With --read-data it fetches every copy and verifies every byte. A holder whose
copy is bad is told so, and gets a good one from the others.

It exits with 1 if a snapshot is not whole, or needs a pack that is short.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return f.withOwner(cmd, func(r *ownerRun) error {
				health, err := r.Check(cmd.Context(), readData, r.showProgress("pack"))
				r.meter.Stop()
				if err != nil {
					return err
				}
				if f.json {
					err = show.JSON(cmd.OutOrStdout(), health)
				} else {
					printHealth(r, health, verbose)
				}
				return errors.Join(err, healthError(health))
			})
		},
	}
	cmd.Flags().BoolVar(&readData, "read-data", false, "fetch and verify every copy")
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "name every pack and its holders")
	return cmd
}

func printHealth(r *ownerRun, health backup.Health, verbose bool) {
	type standing struct{ copies, degree int }
	packs := map[standing]int64{}
	for _, p := range health.Packs {
		packs[standing{p.Copies, p.Degree}]++
		if !verbose && p.Copies == p.Degree && len(p.Damaged) == 0 {
			continue
		}
		line := fmt.Sprintf("pack %.12s: %d of %d copies", p.ID, p.Copies, p.Degree)
		if p.Copies > 0 {
			line += ", on " + strings.Join(p.Holders, ", ")
		}
		if len(p.Damaged) > 0 {
			line += "; damaged on " + strings.Join(p.Damaged, ", ")
		}
		if !p.Needed {
			line += "; no snapshot is known to need it"
		}
		r.printf("%s\n", line)
	}
	for _, s := range slices.SortedFunc(maps.Keys(packs), func(a, b standing) int { return cmp.Or(a.degree-b.degree, a.copies-b.copies) }) {
		r.printf("%s with %d of %d copies\n", show.Count(packs[s], "pack"), s.copies, s.degree)
	}
	whole := 0
	for _, s := range health.Snapshots {
		if s.Missing == 0 {
			whole++
		} else {
			r.printf("snapshot %.8s: no good copy of %s\n", s.ID, show.Count(int64(s.Missing), "name"))
		}
	}
	r.printf("%d of %s whole\n", whole, show.Count(int64(len(health.Snapshots)), "snapshot"))
}

func healthError(health backup.Health) error {
	for _, s := range health.Snapshots {
		if s.Missing > 0 {
			return errors.New("not every snapshot can be restored from the holders that are up; a new save stores again what is lost and still here")
		}
	}
	for _, p := range health.Packs {
		if p.Needed && p.Copies < p.Degree {
			return errors.New("some packs are short of their degree; `lbfs peer status` shows which holders are away or full")
		}
	}
	return nil
}
