package main

import (
	"context"

	"github.com/spf13/cobra"
)

func init() { registerFileVerb(newCreateCommand) }

func newCreateCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "create PATH...",
		Short: "Make empty files on the server",
		Long:  "Create makes each file, empty. A name that is taken is an error, and its file is left alone.",
		Args:  operands(1, -1),
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			return w.each(ctx, args, func(name string) error { return w.Create(ctx, w.remote(name), 0o666&^userUmask) })
		}),
	}
}
