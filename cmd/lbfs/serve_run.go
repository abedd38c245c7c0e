package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/lbfs9p/lbfs/srv"
)

// shutdownLimit is how long requests under way get to finish. It is below the
// 90 s after which systemd kills a service.
const shutdownLimit = time.Minute

var errStuck = fmt.Errorf("some requests were still running after %v, and were not answered", shutdownLimit)

// serveUntilDone serves until ctx ends or a listener fails, and then lets the
// requests under way finish. It closes the listeners.
func serveUntilDone(ctx context.Context, log *slog.Logger, server *srv.Server, listeners []net.Listener) (err error) {
	defer closeListeners(listeners)
	failed := make(chan error, len(listeners))
	for _, l := range listeners {
		go func() { failed <- fmt.Errorf("accepting on %s: %w", l.Addr(), server.Serve(l)) }()
	}
	select {
	case <-ctx.Done():
	case err = <-failed:
	}
	log.Info("shutting down")
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownLimit)
	defer cancel()
	if server.Shutdown(ctx) != nil {
		err = errors.Join(err, errStuck)
	}
	return err
}

// serverStats names a server's figures. It can be handed out before the server exists.
type serverStats struct{ server atomic.Pointer[srv.Server] }

func (s *serverStats) counters() map[string]int64 {
	var now srv.Stats
	if server := s.server.Load(); server != nil {
		now = server.Stats()
	}
	return map[string]int64{
		"connections":               now.Conns,
		"connections_total":         now.TotalConns,
		"requests_total":            now.Requests,
		"refusals_total":            now.Refusals,
		"wire_sent_bytes_total":     now.WireSent,
		"wire_received_bytes_total": now.WireReceived,
		"raw_sent_bytes_total":      now.RawSent,
		"raw_received_bytes_total":  now.RawReceived,
	}
}
