package main

import (
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p/rsync"
)

func init() { register(newRsyncCommand) }

func newRsyncCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "rsync [OPTION...] SRC... DEST",
		Short: "Copy as rsync does, with its options and exit codes",
		Long:  rsync.Usage(),
		Example: `  lbfs rsync -av --delete --exclude '*.o' src/ me@host:backup/
  lbfs -a 'tls!host!5640' rsync -a :photos .`,
		DisableFlagParsing:    true,
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			own := flagsBefore(cmd.Name(), args)
			if err := cmd.Root().PersistentFlags().Parse(own); err != nil {
				return withExit(exitUsage, err)
			}
			cmd.Root().PersistentPreRun(cmd, nil)
			limitGarbage()
			command := &rsync.Command{
				Addr: g.addr, Options: g.commandOptions(cmd), Umask: userUmask,
				Stdin: &interruptible{ctx: cmd.Context(), r: cmd.InOrStdin()}, Stdout: cmd.OutOrStdout(), Stderr: cmd.ErrOrStderr(),
			}
			code := command.Run(cmd.Context(), args[len(own):])
			if code == 0 {
				return nil
			}
			if cmd.Context().Err() != nil { // an error would become our own code for an interrupt
				os.Exit(code)
			}
			return withExit(exitCode(code), errReported)
		},
	}
}

// flagsBefore returns those of args that stood before the command's name. They
// are lbfs's own, and -a and -D mean something else to rsync.
func flagsBefore(name string, args []string) []string {
	line := os.Args[1:]
	for i, word := range line {
		if word == name && slices.Equal(slices.Concat(line[:i], line[i+1:]), args) {
			return args[:i]
		}
	}
	return nil
}
