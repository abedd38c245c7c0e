package cli9p

import (
	"io"
	"log/slog"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// Options say how to reach a server. The zero value is ready for use.
type Options struct {
	Aname       string // the subtree to attach to
	Compression lbfsproto.Compression
	Timeout     time.Duration // how long a call waits for a server that is away; zero means 30 s

	// For a tls address: the file with the client's private key, and the
	// server's public key or a file of those to accept.
	KeyFile, ServerKey string

	Stderr io.Writer    // gets what ssh prints; nil drops it
	Trace  io.Writer    // gets a line for each message; nil for no trace
	Logger *slog.Logger // nil for no log
}
