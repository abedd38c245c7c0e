package main

import (
	"context"

	"github.com/spf13/cobra"
)

func init() { registerFileVerb(newMkdirCommand) }

func newMkdirCommand(g *globals) *cobra.Command {
	var parents bool
	cmd := &cobra.Command{
		Use:   "mkdir [-p] PATH...",
		Short: "Make folders on the server",
		Args:  operands(1, -1),
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			mkdir := w.Mkdir
			if parents {
				mkdir = w.MkdirAll
			}
			return w.each(ctx, args, func(name string) error { return mkdir(ctx, w.remote(name), 0o777&^userUmask) })
		}),
	}
	cmd.Flags().BoolVarP(&parents, "parents", "p", false, "make the folders above it too, and accept one that exists")
	return cmd
}
