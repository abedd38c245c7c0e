package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

func init() { register(newVersionCommand) }

func newVersionCommand(*globals) *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the build and the protocol version",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), versionLine())
			return err
		},
	}
}

// stampedBuild is set by the mkfile. Without it, the build is what Go recorded.
var stampedBuild string

func versionLine() string {
	build := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		build = info.Main.Version
	}
	return fmt.Sprintf("lbfs %s, protocol %d, %s %s/%s", cmp.Or(stampedBuild, build), lbfsproto.Revision, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
