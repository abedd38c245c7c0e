package main

import (
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/demo"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

func init() { register(newDemoCommand) }

func newDemoCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "demo [FILE]",
		Short: "Save a file, edit it, save it again, and count the bytes",
		Long: `Demo runs a real server and a real client on a scratch folder, which it removes
afterwards. It saves a copy of FILE, edits it and saves it again, checks each
result, and prints the bytes that crossed the connection.

FILE is only read, and is this program by default. Demo needs no root and no FUSE.`,
		Args: operands(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			file, err := os.Executable()
			if len(args) > 0 {
				file, err = args[0], nil
			}
			if err != nil {
				return errors.New("this program's own file cannot be found; name another")
			}
			o := g.clientOptions(cmd)
			o.Aname = ""
			if !cmd.Flags().Changed("compress") { // as auto would on a slow link
				o.Compression = lbfsproto.CompressZstd
			}
			return demo.Run(cmd.Context(), file, o, cmd.OutOrStdout())
		},
	}
}
