package main

import (
	"context"
	"path"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p"
)

func init() { registerFileVerb(newPutCommand) }

func newPutCommand(g *globals) *cobra.Command {
	var f copyFlags
	return f.addTo(&cobra.Command{
		Use:   "put [-r] LOCAL... REMOTE",
		Short: "Copy files to the server, sending only what it lacks",
		Long: `Put copies files to the server, each in one commit. It reuses whatever the server
has in any file, and what reached it in an interrupted put.` + copyHelp,
		Args:   operands(2, -1),
		PreRun: noteHostPath,
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			sources, last := args[:len(args)-1], args[len(args)-1]
			inside := len(sources) > 1 || namesFolder(last)
			if inside {
				if err := w.needFolder(ctx, "put", last); err != nil {
					return err
				}
			}
			return f.run(ctx, w, sources, func(name string, o cli9p.CopyOptions) (cli9p.Tally, error) {
				to := w.remote(last)
				if base := filepath.Base(name); inside && base != ".." {
					to = path.Join(to, filepath.ToSlash(base))
				}
				return w.Put(ctx, w.local(name), to, o)
			})
		}),
	})
}
