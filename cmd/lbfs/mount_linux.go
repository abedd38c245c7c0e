package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/daemon"
)

func init() { register(newMountCommand) }

func newMountCommand(g *globals) *cobra.Command {
	var flags cacheFlags
	var opts cache.MountOptions
	var detach bool
	cmd := &cobra.Command{
		Use:   "mount [flags] ADDR MOUNTPOINT",
		Short: "Mount a server's directory, with a cache",
		Long: `Mount shows the export at ADDR on MOUNTPOINT, through FUSE. It stays in the
foreground until SIGINT, SIGTERM or umount, and then lets commits finish.

A file is safe on the server, and seen by every client, once close returns.
While the server is away, calls wait up to --timeout. A save that fails stays in
the cache, and is sent when it can be: see "lbfs status".`,
		Example: `  lbfs mount me@host:work ~/work
  lbfs mount --daemon --cache-size 50G 'tls!host!5640' /mnt/docs`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := flags.check(cmd, g, args[0]); err != nil {
				return err
			}
			if detach && !daemon.IsChild() {
				return startDaemon(cmd, filepath.Join(flags.dir, "log"))
			}
			return flags.use(cmd, g, args[0], func(c *cache.Cache) error {
				m, err := c.Mount(args[1], opts)
				if err != nil {
					return err
				}
				g.log.Info("mounted", "addr", args[0], "dir", args[1], "cache", flags.dir)
				daemon.Ready()
				select {
				case <-m.Done():
				case <-cmd.Context().Done():
					m.Unmount()
				}
				return nil
			})
		},
	}
	flags.addFlags(cmd)
	f := cmd.Flags()
	f.BoolVar(&detach, "daemon", false, "return once the mount is ready, and go on in the background, logging to the file \"log\" in the cache folder")
	f.BoolVar(&opts.AllowOther, "allow-other", false, "let other users in, as the files' modes permit")
	f.BoolVar(&opts.ReadOnly, "read-only", false, "refuse every change")
	f.StringSliceVar(&opts.Extra, "kernel-options", nil, "mount `options` for the kernel, such as noexec")
	return cmd
}

// startDaemon runs this command again in the background, and ends as that does if it fails.
func startDaemon(cmd *cobra.Command, log string) error {
	if err := os.MkdirAll(filepath.Dir(log), 0o700); err != nil {
		return err
	}
	code, err := daemon.Start(cmd.Context(), log, cmd.ErrOrStderr())
	if err == nil && code != 0 {
		return withExit(exitCode(code), errReported)
	}
	return err
}
