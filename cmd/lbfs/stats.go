package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func init() { registerFileVerb(newStatsCommand) }

func newStatsCommand(g *globals) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "stats",
		Short: "Show the server's figures, and the bytes that it has saved",
		Long: `Stats prints the server's figures, a name and a number on each line. Those that
end in _total count from its start, over all clients.

saved_by_reuse_bytes_total is of uploads: what a download reuses, only its client knows.`,
		Args: cobra.NoArgs,
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, _ []string) error {
			stats, err := w.Stats(ctx)
			if err != nil {
				return err
			}
			stats["saved_by_reuse_bytes_total"] = stats["upload_reused_bytes_total"]
			stats["saved_by_compression_bytes_total"] = max(0,
				stats["raw_sent_bytes_total"]+stats["raw_received_bytes_total"]-stats["wire_sent_bytes_total"]-stats["wire_received_bytes_total"])
			if asJSON {
				return show.JSON(w.stdout, stats)
			}
			table, shown := tabwriter.NewWriter(w.stdout, 0, 0, 2, ' ', 0), show.Namer(w.stdout)
			for _, name := range slices.Sorted(maps.Keys(stats)) {
				fmt.Fprintf(table, "%s\t%d", shown(name), stats[name])
				if strings.Contains(name, "bytes") && stats[name] >= 1000 {
					fmt.Fprintf(table, " (%s)", show.Size(stats[name]))
				}
				fmt.Fprintln(table)
			}
			return table.Flush()
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	return cmd
}
