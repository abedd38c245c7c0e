package transfer

import (
	"context"
	"os"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
)

// ReuseOff makes every transfer move all its bytes. Leases and compression
// stay, so a benchmark can tell what reuse alone saves.
var ReuseOff = os.Getenv("LBFS_NO_REUSE") != ""

// isSlow reports whether bytes are worth more than the processor time that it takes
// to inflate them, or to compare versions on the server. Tests on loopback replace it.
var isSlow = func(ctx context.Context, s *session.Session, d session.Direction) bool { return !s.IsFast(ctx, d) }

// isThrifty reports whether the dearer ways to save bytes are there, and pay.
func isThrifty(ctx context.Context, s *session.Session, d session.Direction) bool {
	return s.Revision() >= 2 && isSlow(ctx, s, d)
}
