package main

import (
	"cmp"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/units"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

// globals are the flags that every verb takes, with their defaults filled in.
type globals struct {
	addr      string
	aname     string
	debug     bool
	compress  lbfsproto.Compression
	timeout   time.Duration
	keyFile   string
	serverKey string
	log       *slog.Logger
}

// addFlags sets root's PersistentPreRun, so verbs must not set their own.
func (g *globals) addFlags(root *cobra.Command) {
	g.timeout = 30 * time.Second
	f := root.PersistentFlags()
	f.StringVarP(&g.addr, "addr", "a", "", "the server's `address` (default $LBFS_ADDR, then the socket that serve opens)")
	f.StringVarP(&g.aname, "aname", "A", "", "attach to this `subtree` of the export")
	f.BoolVarP(&g.debug, "debug", "D", false, "trace the protocol on standard error")
	f.Var(&g.compress, "compress", "how to compress the connection")
	f.Var((*units.Duration)(&g.timeout), "timeout", "how long to wait for a server that is away")
	f.StringVar(&g.keyFile, "key", "", "this end's private key `file` for TLS (default $LBFS_KEY, then ~/.config/lbfs/key)")
	f.StringVar(&g.serverKey, "server-key", "", "the TLS server's public `key`, or a file of keys (default $LBFS_SERVER_KEY)")
	_ = root.RegisterFlagCompletionFunc("compress",
		cobra.FixedCompletions([]string{"auto", "lz4", "zstd", "none"}, cobra.ShellCompDirectiveNoFileComp))

	// Defaults come after parsing, to keep one user's paths out of the man pages.
	root.PersistentPreRun = func(cmd *cobra.Command, _ []string) {
		g.addr = cmp.Or(g.addr, os.Getenv("LBFS_ADDR"), defaultAddr())
		g.keyFile = cmp.Or(g.keyFile, os.Getenv("LBFS_KEY"), configFile("key"))
		g.serverKey = cmp.Or(g.serverKey, os.Getenv("LBFS_SERVER_KEY"))
		level := slog.LevelInfo
		if g.debug {
			level = slog.LevelDebug
		}
		g.log = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
	}
}

// trace returns where -D sends the protocol, or nil without it.
func (g *globals) trace() io.Writer {
	if g.debug {
		return os.Stderr
	}
	return nil
}
