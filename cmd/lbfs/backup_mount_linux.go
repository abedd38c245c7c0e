package main

import "github.com/spf13/cobra"

func newBackupMountCommand(f *groupFlags) *cobra.Command {
	return &cobra.Command{
		Use:   "mount [flags] MOUNTPOINT",
		Short: "Show the snapshots as read-only folders",
		Long: `Mount shows a folder for each snapshot, named by its time and ID, and a link
"latest". Files are fetched as they are read. It needs FUSE, and stays in the
foreground until SIGINT, SIGTERM or umount.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return f.withOwner(cmd, func(r *ownerRun) error {
				return r.Mount(cmd.Context(), args[0], func() { f.log.Info("mounted", "dir", args[0]) })
			})
		},
	}
}
