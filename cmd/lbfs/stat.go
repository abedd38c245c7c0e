package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func init() { registerFileVerb(newStatCommand) }

func newStatCommand(g *globals) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "stat PATH...",
		Short: "Describe files on the server",
		Long: `Stat prints a line for each file: its name in quotes, then pairs of a word and a
value. It describes a symbolic link itself, unless a slash follows its name.`,
		Args: operands(1, -1),
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			return w.each(ctx, args, func(name string) error {
				file, err := w.describe(ctx, name)
				if err != nil {
					return err
				} else if asJSON {
					return show.Objects(w.stdout, []show.File{file})
				}
				return show.Stat(w.stdout, file)
			})
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a JSON object on each line")
	return cmd
}
