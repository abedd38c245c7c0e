package main

import (
	"context"

	"github.com/spf13/cobra"
)

func init() { registerFileVerb(newTrashCommand) }

func newTrashCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "trash empty",
		Short: "Discard the old versions that the server keeps for their chunks",
		Long: `The server keeps replaced and removed files for a while, as a source of chunks.
"trash empty" discards those that came from the attached tree. Conflicts stay.`,
		ValidArgs: []string{"empty"},
		Args:      cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		RunE:      g.inWorkspace(func(ctx context.Context, w *workspace, _ []string) error { return w.EmptyTrash(ctx) }),
	}
}
