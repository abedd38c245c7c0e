package main

import (
	"fmt"
	"os"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/relay"
	"github.com/lbfs9p/lbfs/srv"
)

func init() { register(newRelayCommand) }

func newRelayCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "relay DEVICE SOCKET",
		Short: "Offer a guest's virtio-serial port as a unix socket",
		Long: `Relay runs in a virtual machine whose virtio-serial port the host has joined to
the socket of "lbfs serve" or "lbfs proxy". Linux cannot mount such a port, but
it can mount SOCKET. The port carries one mount at a time; after umount, the
next one starts afresh.`,
		Example: `  lbfs relay /dev/vport0p1 /run/9p &
  mount -t 9p -o trans=unix /run/9p /mnt`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if info, err := os.Stat(args[0]); err == nil && info.Mode()&os.ModeCharDevice == 0 {
				return usageErrorf("%s is not a character device; name a port such as /dev/vport0p1", args[0])
			}
			port, err := os.OpenFile(args[0], os.O_RDWR|syscall.O_NOCTTY, 0)
			if err != nil {
				return fmt.Errorf("%w; check that virtio_console is loaded, and that no other relay has the port", err)
			}
			defer port.Close()
			l, err := srv.Listen("unix!"+args[1], srv.ListenOptions{})
			if err != nil {
				return err
			}
			g.log.Info("listening", "addr", dialString(l))
			return relay.Serve(cmd.Context(), port, l, g.log)
		},
	}
}
