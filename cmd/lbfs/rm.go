package main

import (
	"context"
	"fmt"
	"path"

	"github.com/spf13/cobra"
)

func init() { registerFileVerb(newRmCommand) }

func newRmCommand(g *globals) *cobra.Command {
	var recursive bool
	cmd := &cobra.Command{
		Use:   "rm [-r] PATH...",
		Short: "Remove files from the server",
		Long:  "Rm removes files, symbolic links and empty folders. It never follows a link that it removes.",
		Args:  operands(1, -1),
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			return w.each(ctx, args, func(name string) error {
				if base := path.Base(name); base == "." || base == ".." {
					return fmt.Errorf("remove %s: give the folder's own name", name)
				} else if recursive {
					return w.RemoveAll(ctx, w.remote(name))
				}
				return w.Remove(ctx, w.remote(name))
			})
		}),
	}
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "remove folders with all that is in them")
	return cmd
}
