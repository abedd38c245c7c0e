package main

import (
	"cmp"
	"fmt"
	"io"
	"path"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/backup"
	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func newListCommand(f *groupFlags) *cobra.Command {
	var long bool
	cmd := &cobra.Command{
		Use:   "list [flags] [SNAPSHOT [PATH...]]",
		Short: "List the snapshots, or the files in one",
		Long: `List shows this key's snapshots, oldest first. Given a SNAPSHOT, which is
"latest" or the start of an ID, it shows the names in that, or those at and
below each PATH.`,
		Example: `  lbfs backup list
  lbfs backup list -l latest ~/work/notes`,
		RunE: func(cmd *cobra.Command, args []string) error {
			return f.withOwner(cmd, func(r *ownerRun) error {
				if len(args) == 0 {
					return listSnapshots(r, f.json)
				}
				write := show.Names
				if f.json {
					write = show.Objects
				} else if long {
					write = show.Long
				}
				return listSavedFiles(r, args[0], args[1:], write)
			})
		},
	}
	cmd.Flags().BoolVarP(&long, "long", "l", false, "show each file's mode, owner, size and time")
	return cmd
}

func newColumns(w io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(w, 0, 0, 2, ' ', 0) }

func listSnapshots(r *ownerRun, asJSON bool) error {
	snapshots, err := r.Snapshots(r.cmd.Context())
	if err != nil {
		return err
	}
	out := r.cmd.OutOrStdout()
	if asJSON {
		for _, s := range snapshots {
			err = cmp.Or(err, show.JSON(out, s))
		}
		return err
	}
	columns := newColumns(out)
	fmt.Fprintln(columns, "ID\tTIME\tHOST\tFILES\tSIZE\tDEGREE\tPATHS")
	for _, s := range snapshots {
		paths := oneLine(strings.Join(s.Paths, " "))
		if s.Skipped > 0 {
			paths += fmt.Sprintf(" (%d unreadable)", s.Skipped)
		}
		fmt.Fprintf(columns, "%.8s\t%s\t%s\t%d\t%s\t%d\t%s\n",
			s.ID, s.Time.Format(time.DateTime), oneLine(s.Host), s.Files, show.Size(s.Bytes), s.Degree, paths)
	}
	return columns.Flush()
}

func listSavedFiles(r *ownerRun, snapshot string, paths []string, write func(io.Writer, []show.File) error) error {
	const pageSize = 1000
	var page []show.File
	flush := func() error {
		err := write(r.cmd.OutOrStdout(), page)
		page = page[:0]
		return err
	}
	err := r.Files(r.cmd.Context(), snapshot, paths, func(f backup.File) error {
		page = append(page, show.File{Shown: f.Path, Path: f.Path, Info: cli9p.Info{
			Name: path.Base(f.Path), Mode: f.Mode, Size: f.Size, Target: f.Target, UID: f.UID, GID: f.GID, Links: 1,
			ModTime: f.ModTime, ChangeTime: f.ModTime, AccessTime: f.ModTime,
		}})
		if len(page) == pageSize {
			return flush()
		}
		return nil
	})
	return cmp.Or(err, flush())
}
