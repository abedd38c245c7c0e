package main

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/backup"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func newPeerStatusCommand(f *groupFlags) *cobra.Command {
	return &cobra.Command{
		Use:   "status [flags]",
		Short: "Show who is up, whose packs take the space, and what is short of its degree",
		Long: `Status asks every holder, from any member's machine. Packs are counted on the
holders that are up. A member that is no holder learns the counts of its own.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return f.withOwner(cmd, func(r *ownerRun) error {
				status, err := r.Status(cmd.Context())
				if err != nil {
					return err
				}
				if f.json {
					err = show.JSON(cmd.OutOrStdout(), status)
				} else {
					err = printGroupStatus(cmd.OutOrStdout(), status)
				}
				for _, holder := range status.Holders {
					if holder.Up {
						return err
					}
				}
				return errors.Join(err, backup.ErrUnreachable)
			})
		},
	}
}

func printGroupStatus(w io.Writer, status backup.Status) error {
	columns := newColumns(w)
	fmt.Fprintln(columns, "HOLDER\tSTATE\tOFFERS\tHOLDS\tOF")
	for _, h := range status.Holders {
		if !h.Up {
			fmt.Fprintf(columns, "%s\taway\t-\t-\t(%s)\n", h.Name, oneLine(h.Error))
			continue
		}
		var shares []string
		for _, owner := range slices.Sorted(maps.Keys(h.ByOwner)) {
			shares = append(shares, owner+" "+show.Size(h.ByOwner[owner]))
		}
		fmt.Fprintf(columns, "%s\tup\t%s\t%s\t%s\n", h.Name, show.Size(h.Offered), show.Size(h.Used), strings.Join(shares, ", "))
	}
	fmt.Fprintln(columns, "\nOWNER\tALL COPIES\tPACKS\tSHORT OF THEIR DEGREE")
	for _, o := range status.Owners {
		counts := "-\t-"
		if o.Listed {
			counts = fmt.Sprintf("%d\t%d", o.Packs, o.Short)
		}
		fmt.Fprintf(columns, "%s\t%s\t%s\n", o.Name, show.Size(o.Used), counts)
	}
	return columns.Flush()
}
