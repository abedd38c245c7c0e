package main

import (
	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/srv"
)

func init() { register(newProxyCommand) }

func newProxyCommand(g *globals) *cobra.Command {
	var flags cacheFlags
	var listen listenFlags
	cmd := &cobra.Command{
		Use:   "proxy [flags] --listen ADDR UPSTREAM",
		Short: "Serve the cache as plain 9P2000.L, for the kernel and for virtual machines",
		Long: `Proxy keeps a cache of the export at UPSTREAM, as mount does, and serves it as
plain 9P2000.L. So "mount -t 9p" and guests of virtual machines get the savings.

Linux ignores an error from closing a 9P file, so only fsync reports a failed
save. The save is then kept in the cache, logged, and sent when it can be.`,
		Example: `  lbfs proxy --listen /run/user/1000/work.9p me@host:work
  mount -t 9p -o trans=unix /run/user/1000/work.9p /mnt`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(listen.addrs) == 0 {
				return usageErrorf("proxy needs --listen, such as --listen ./work.9p")
			}
			return flags.use(cmd, g, args[0], func(c *cache.Cache) error {
				listeners, err := listen.listen(g)
				if err != nil {
					return err
				}
				g.log.Info("proxying", "upstream", args[0], "cache", flags.dir)
				return serveUntilDone(cmd.Context(), g.log, srv.New(c, srv.Options{Logger: g.log, Compression: g.compress}), listeners)
			})
		},
	}
	flags.addFlags(cmd)
	listen.addFlags(cmd)
	return cmd
}
