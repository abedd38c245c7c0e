package main

import (
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p"
)

func init() { registerFileVerb(newGetCommand) }

func newGetCommand(g *globals) *cobra.Command {
	var f copyFlags
	return f.addTo(&cobra.Command{
		Use:   "get [-r] REMOTE... LOCAL",
		Short: "Copy files from the server, fetching only what is not here",
		Long: `Get copies files from the server. Each appears whole or not at all. It reuses the
file that it replaces, and what an interrupted get has left.` + copyHelp,
		Args:   operands(2, -1),
		PreRun: noteHostPath,
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			sources, last := args[:len(args)-1], args[len(args)-1]
			inside := len(sources) > 1 || namesFolder(filepath.ToSlash(last))
			if info, err := os.Stat(w.local(last)); inside && (err != nil || !info.IsDir()) {
				return fmt.Errorf("get: %s is not a folder; make it first", last)
			}
			return f.run(ctx, w, sources, func(name string, o cli9p.CopyOptions) (cli9p.Tally, error) {
				from, to := w.remote(name), w.local(last)
				if base := path.Base(name); inside && from != "/" && base != "." && base != ".." {
					if !filepath.IsLocal(base) || filepath.Base(base) != base {
						return cli9p.Tally{}, fmt.Errorf("get %s: this system does not allow the name", from)
					}
					to = filepath.Join(to, base)
				}
				return w.Get(ctx, from, to, o)
			})
		}),
	})
}
