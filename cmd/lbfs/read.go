package main

import (
	"context"

	"github.com/spf13/cobra"
)

func init() { registerFileVerb(newReadCommand) }

func newReadCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "read PATH...",
		Short: "Print files from the server",
		Long: `Read copies each file to standard output, all of one version.
FILE/hashes gives a line for each chunk of FILE: offset, length, xxhash64 and SHA-1.`,
		Args: operands(1, -1),
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			return w.each(ctx, args, func(name string) error { return w.Read(ctx, w.remote(name), w.stdout) })
		}),
	}
}
