package main

import (
	"encoding/json"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func init() { register(newStatusCommand) }

func newStatusCommand(*globals) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status MOUNTPOINT",
		Short: "Show how a mount stands",
		Long: `Status shows whether a mount is connected, its unsent saves and conflicts, its
cache, and the bytes that it has saved since it was mounted. It does not wait
for the server.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			text, err := readMountStatus(args[0])
			if err != nil {
				return err
			}
			if asJSON {
				_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s\n", text)
				return err
			}
			var s cache.Status
			if err := json.Unmarshal(text, &s); err != nil {
				return fmt.Errorf("the mount's status: %w", err)
			}
			return printStatus(cmd.OutOrStdout(), s)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	return cmd
}

func printStatus(w io.Writer, s cache.Status) error {
	table, shown := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0), show.Namer(w)
	state := "connected"
	if !s.Connected {
		state = "not connected, still trying"
	} else if s.Plain {
		state = "connected, in plain 9P2000.L"
	}
	fmt.Fprintf(table, "server\t%s (%s)\n", shown(s.Addr), state)
	fmt.Fprintf(table, "unsent\t%s, %s\n", show.Count(int64(s.UnsentCount), "save"), show.Size(s.UnsentBytes))
	for _, u := range s.Unsent {
		if u.Error == "" {
			u.Error = "being sent"
		}
		fmt.Fprintf(table, "\t%s (%s): %s\n", shown(u.Path), show.Size(u.Size), shown(u.Error))
	}
	if fmt.Fprintf(table, "conflicts\t%d since mounting", s.Conflicts); s.Conflicts > 0 {
		fmt.Fprint(table, "; see lbfs conflicts")
	}
	fmt.Fprintf(table, "\ncache\t%s of %s, in %s\n", show.Size(s.CacheBytes), show.Size(s.CacheLimit), shown(s.Dir))
	for i, t := range []cache.Traffic{s.Up, s.Down} {
		fmt.Fprintf(table, "%s\t%s of files in %s on the wire; saved %s by reuse, %s by compression\n", [...]string{"sent", "received"}[i],
			show.Size(t.File), show.Size(t.Wire), show.Size(max(0, t.File-t.Raw)), show.Size(max(0, t.Raw-t.Wire)))
	}
	return table.Flush()
}
