package main

import (
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p"
)

func init() { registerFileVerb(newMvCommand) }

func newMvCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "mv PATH... NEW",
		Short: "Rename or move files on the server",
		Long:  "Mv gives a file the name NEW, and replaces a file that has it. If NEW is a folder, the files move into it.",
		Args:  operands(2, -1),
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			names, last := args[:len(args)-1], args[len(args)-1]
			to := w.remote(last)
			info, err := w.Stat(ctx, to)
			switch {
			case errors.Is(err, cli9p.ErrUnreachable) || ctx.Err() != nil:
				return err
			case info.Mode.IsDir():
				return w.each(ctx, names, func(name string) error {
					return w.Rename(ctx, w.remote(name), path.Join(to, path.Base(w.remote(name))))
				})
			case len(names) > 1 || namesFolder(last):
				return fmt.Errorf("mv: %s is not a folder; make it first", to)
			}
			return w.Rename(ctx, w.remote(names[0]), to)
		}),
	}
}
