package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p"
)

func init() { registerFileVerb(newCpCommand) }

func newCpCommand(g *globals) *cobra.Command {
	var f copyFlags
	return f.addTo(&cobra.Command{
		Use:   "cp [-r] PATH... NEW",
		Short: "Copy files within the server, without fetching them",
		Long: `Cp copies the server's files to other names there, each in one commit. Their
bytes cross the link only if the server is a plain one, or of the first release.` + copyHelp,
		Args: operands(2, -1),
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			sources, last := args[:len(args)-1], args[len(args)-1]
			inside := len(sources) > 1 || namesFolder(last)
			if inside {
				if err := w.needFolder(ctx, "cp", last); err != nil {
					return err
				}
			}
			return f.run(ctx, w, sources, func(name string, o cli9p.CopyOptions) (cli9p.Tally, error) {
				to := w.remote(last)
				if inside {
					to = path.Join(to, path.Base(w.remote(name)))
				}
				return w.Copy(ctx, w.remote(name), to, o)
			})
		}),
	})
}

// needFolder refuses a destination that copies cannot go into.
func (w *workspace) needFolder(ctx context.Context, command, name string) error {
	if w.remote(name) == "/" {
		return nil
	}
	info, err := w.Stat(ctx, w.remote(name))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if !info.Mode.IsDir() {
		return fmt.Errorf("%s: %s is not a folder; make it first with mkdir -p", command, w.remote(name))
	}
	return nil
}
