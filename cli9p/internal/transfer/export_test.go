package transfer

import (
	"context"
	"sync"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
)

// FastSessions has the sessions whose links count as fast. All others count as slow, though they are on loopback.
var FastSessions sync.Map

func init() {
	isSlow = func(_ context.Context, s *session.Session, _ session.Direction) bool {
		_, fast := FastSessions.Load(s)
		return !fast
	}
}
