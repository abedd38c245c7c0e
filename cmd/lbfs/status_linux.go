package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func init() { register(newStatusCommand) }

func newStatusCommand(*globals) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status [MOUNTPOINT]",
		Short: "Show how a mount stands, or whether any needs attention",
		Long: `Status shows whether a mount is connected, its unsent saves and conflicts, its
cache, and the bytes that it has saved since it was mounted. It does not wait
for the server.

Without a mount point it gives a line for each mount, and exits with 1 if one of
yours needs attention: it is dead or not connected, a save has failed, or its
server keeps a version that lost a conflict. For that it asks each server,
without a prompt and for at most 10 s. It also lists what was unmounted with
unsent changes.`,
		Args: operands(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			out := cmd.OutOrStdout()
			if len(args) == 0 {
				return listMounts(cmd.Context(), out, asJSON)
			}
			if asJSON {
				text, err := readMountStatus(args[0])
				if err == nil {
					_, err = fmt.Fprintf(out, "%s\n", text)
				}
				return err
			}
			s, err := askMount(args[0])
			if err != nil {
				return err
			}
			return printStatus(out, s)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a JSON object for each mount")
	return cmd
}

// listedWhileSent is how many unsent files are named when nothing is wrong with them.
const listedWhileSent = 10

func printStatus(w io.Writer, s cache.Status) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	shown := show.Namer(w)
	state := "connected"
	if !s.Connected {
		state = "not connected"
	} else if s.Plain {
		state = "connected, in plain 9P2000.L"
	}
	fmt.Fprintf(table, "server\t%s (%s)\n", shown(s.Addr), state)
	if s.Problem != "" {
		fmt.Fprintf(table, "problem\t%s\n", oneLine(s.Problem))
	}
	if s.Offline {
		fmt.Fprint(table, "mode\twrite-behind, and works offline; see lbfs sync\n")
	} else if s.WriteBehind {
		fmt.Fprint(table, "mode\twrite-behind; see lbfs sync\n")
	}
	fmt.Fprintf(table, "unsent\t%s", unsentSummary(s))
	if s.UnsentSeconds >= 1 {
		fmt.Fprintf(table, "; the oldest for %v", time.Duration(s.UnsentSeconds)*time.Second)
	}
	fmt.Fprintln(table)
	fate := "being sent"
	if !s.Connected {
		fate = "waiting for the server"
	}
	for i, u := range s.Unsent {
		if u.Error == "" && i >= listedWhileSent { // those that have failed come first
			fmt.Fprintf(table, "\tand %d more, %s\n", s.UnsentCount-i, fate)
			break
		}
		fmt.Fprintf(table, "\t%s (%s): %s\n", shown(u.Path), show.Size(u.Size), shown(cmp.Or(u.Error, fate)))
	}
	if len(s.Stranded) > 0 {
		fmt.Fprintf(table, "stranded\t%s\n", oneLine(strandedSummary(s)))
	}
	for _, p := range s.Pins {
		fmt.Fprintf(table, "pinned\t%s: %s\n", shown(p.Path), pinSummary(p))
	}
	if s.Offline || len(s.Pins) > 0 {
		fmt.Fprintf(table, "safe to leave\t%s\n", shown(leavingSummary(s)))
	}
	fmt.Fprintf(table, "conflicts\t%d since mounting", s.Conflicts)
	if s.Conflicts > 0 {
		fmt.Fprint(table, "; see lbfs conflicts")
	}
	fmt.Fprintf(table, "\ncache\t%s of %s, in %s\n", show.Size(s.CacheBytes), show.Size(s.CacheLimit), shown(s.Dir))
	fmt.Fprintf(table, "sent\t%s\n", trafficSummary(s.Up))
	fmt.Fprintf(table, "received\t%s\n", trafficSummary(s.Down))
	return table.Flush()
}

func hasUnsent(s cache.Status) bool { return s.UnsentCount > 0 }

func unsentSummary(s cache.Status) string {
	if s.WriteBehind || s.UnsentChanges > s.UnsentCount {
		return fmt.Sprintf("%s, %s", show.Count(int64(s.UnsentChanges), "change"), show.Size(s.UnsentBytes))
	}
	return fmt.Sprintf("%s, %s", show.Count(int64(s.UnsentCount), "save"), show.Size(s.UnsentBytes))
}

func strandedSummary(s cache.Status) string {
	return fmt.Sprintf("unsent changes for another export are in %s; to send them here, mount with --adopt-unsent", strings.Join(s.Stranded, " and "))
}

func trafficSummary(t cache.Traffic) string {
	return fmt.Sprintf("%s of files in %s on the wire; saved %s by reuse, %s by compression",
		show.Size(t.File), show.Size(t.Wire), show.Size(max(0, t.File-t.Raw)), show.Size(max(0, t.Raw-t.Wire)))
}
