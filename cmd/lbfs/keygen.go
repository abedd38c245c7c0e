package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

func init() { register(newKeygenCommand) }

func newKeygenCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "keygen [FILE]",
		Short: "Make a key for TLS, and print its public half",
		Long: `Keygen makes a private key in FILE, by default the one that --key names, and
prints the public key. If FILE exists it only prints: no key is ever replaced.

Run it on both ends. The client's public key goes on a line of the server's
authorized-keys file, and the server's goes to the client's --server-key.

For backups, each machine's public key goes on a line of the group file. The
private key is then the only way to read that machine's backup: keep a copy.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			file := g.keyFile
			if len(args) > 0 {
				file = args[0]
			}
			if file == "" {
				return usageErrorf("there is no home folder to keep the key in; name a file")
			}
			if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
				return err
			}
			key := keys.Generate()
			err := key.Save(file)
			if errors.Is(err, os.ErrExist) {
				key, err = keys.Load(file)
			} else if err == nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "lbfs: wrote a new private key to %s\n", file)
			}
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), key.Public())
			return err
		},
	}
}
