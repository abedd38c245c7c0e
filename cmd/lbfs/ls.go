package main

import (
	"context"
	"path"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func init() { registerFileVerb(newLsCommand) }

type lsFlags struct{ long, itself, byTime, json bool }

func newLsCommand(g *globals) *cobra.Command {
	var f lsFlags
	cmd := &cobra.Command{
		Use:   "ls [-ldt] [PATH...]",
		Short: "List files on the server",
		Long: `Ls lists each folder's entries, those that start with a dot too, or names a file.
A symbolic link is listed as itself, unless a slash follows its name.`,
		Args: operands(0, -1),
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			if len(args) == 0 {
				args = []string{"."}
			}
			return w.each(ctx, args, func(name string) error { return f.list(ctx, w, name, len(args) > 1) })
		}),
	}
	cmd.Flags().BoolVarP(&f.long, "long", "l", false, "show mode, links, owner, group, size and time")
	cmd.Flags().BoolVarP(&f.itself, "directory", "d", false, "list a folder itself, not what is in it")
	cmd.Flags().BoolVarP(&f.byTime, "time", "t", false, "sort by time, the newest first")
	cmd.Flags().BoolVar(&f.json, "json", false, "print a JSON object on each line")
	return cmd
}

func (f *lsFlags) list(ctx context.Context, w *workspace, name string, withFolder bool) error {
	file, err := w.describe(ctx, name)
	if err != nil {
		return err
	}
	files := []show.File{file}
	if file.Mode.IsDir() && !f.itself {
		entries, err := w.ReadDir(ctx, file.Path)
		if files = nil; err != nil {
			return err
		}
		for _, e := range entries {
			shown := e.Name
			if withFolder {
				shown = path.Join(name, e.Name)
			}
			files = append(files, show.File{Shown: shown, Path: path.Join(file.Path, e.Name), Info: e})
		}
	}
	if f.byTime {
		slices.SortStableFunc(files, func(a, b show.File) int { return b.ModTime.Compare(a.ModTime) })
	}
	switch {
	case f.json:
		return show.Objects(w.stdout, files)
	case f.long:
		return show.Long(w.stdout, files)
	}
	return show.Names(w.stdout, files)
}

// describe follows a symbolic link only where the name says that it is a folder.
func (w *workspace) describe(ctx context.Context, name string) (show.File, error) {
	stat := w.Lstat
	if namesFolder(name) {
		stat = w.Stat
	}
	info, err := stat(ctx, w.remote(name))
	return show.File{Shown: name, Path: w.remote(name), Info: info}, err
}

// namesFolder reports whether a name can only be that of a folder.
func namesFolder(name string) bool {
	return strings.HasSuffix(name, "/") || path.Base(name) == "." || path.Base(name) == ".."
}
