package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p"
)

func (g *globals) clientOptions(cmd *cobra.Command) cli9p.Options {
	return cli9p.Options{
		Aname: g.aname, Compression: g.compress, Timeout: g.timeout, KeyFile: g.keyFile, ServerKey: g.serverKey,
		Stderr: cmd.ErrOrStderr(), Trace: g.trace(), Logger: g.log,
	}
}

// commandOptions is clientOptions for a command that ends by itself, and so keeps no log.
func (g *globals) commandOptions(cmd *cobra.Command) cli9p.Options {
	o := g.clientOptions(cmd)
	if !g.debug {
		o.Logger = slog.New(plainLog{w: o.Stderr})
	}
	return o
}
