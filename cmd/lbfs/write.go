package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"
)

func init() { registerFileVerb(newWriteCommand) }

func newWriteCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "write PATH",
		Short: "Save standard input as a file on the server",
		Long: `Write replaces a file's contents with standard input, or makes the file. It does
so in one commit when the input has ended, and sends only what the server lacks.

FILE/ctl takes the write protocol as lines of text, and its answers are printed:
  mktmpfile
  condwrite OFFSET LENGTH XXHASH64 SHA1
  tmpwrite OFFSET LENGTH       followed by that many bytes
  committmp SIZE SHA256`,
		Args: operands(1, 1),
		RunE: g.inWorkspace(func(ctx context.Context, w *workspace, args []string) error {
			answers, err := w.Write(ctx, w.remote(args[0]), w.stdin, 0o666&^userUmask)
			_, unprinted := w.stdout.Write(answers)
			return cmp.Or(err, unprinted)
		}),
	}
}
