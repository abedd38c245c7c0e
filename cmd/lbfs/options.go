package main

import (
	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p"
)

func (g *globals) clientOptions(cmd *cobra.Command) cli9p.Options {
	return cli9p.Options{
		Aname: g.aname, Compression: g.compress, Timeout: g.timeout, KeyFile: g.keyFile, ServerKey: g.serverKey,
		Stderr: cmd.ErrOrStderr(), Trace: g.trace(), Logger: g.log,
	}
}
