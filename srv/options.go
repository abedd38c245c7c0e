package srv

import (
	"cmp"
	"io"
	"log/slog"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// Options configure a Server. The zero value is ready for use.
type Options struct {
	Logger      *slog.Logger          // nil discards
	Compression lbfsproto.Compression // this end's wish, for clients that speak the extension
	Trace       io.Writer             // gets a line per message, if set
	Limits      Limits
}

// Limits bound what clients can make a Server hold. A zero field means its default.
type Limits struct {
	Conns        int           // connections at once (4096); past it, Tversion gets EUSERS
	Fids         int           // fids per connection (1,048,576); past it, EMFILE
	Requests     int           // unanswered requests per connection (4096); past it, EAGAIN
	RequestBytes int           // bytes of unanswered requests per connection (128 MiB); past it, ENOBUFS
	Handshake    time.Duration // from accept to the first good Tversion (10 s); past it, a hang-up, except on a unix socket
	Stall        time.Duration // for which a client may take none of its replies (10 s); past it, a hang-up
}

func (l Limits) withDefaults() Limits {
	return Limits{
		Conns:        cmp.Or(l.Conns, 4096),
		Fids:         cmp.Or(l.Fids, 1<<20),
		Requests:     cmp.Or(l.Requests, 4096),
		RequestBytes: cmp.Or(l.RequestBytes, 128<<20),
		Handshake:    cmp.Or(l.Handshake, 10*time.Second),
		Stall:        cmp.Or(l.Stall, 10*time.Second),
	}
}

// Stats count what a Server has done since New.
type Stats struct {
	Conns        int64 // open now
	TotalConns   int64
	Requests     int64
	Refusals     int64 // connections and requests turned away by a limit or by Authorize
	WireSent     int64 // bytes on the wire
	WireReceived int64
	RawSent      int64 // bytes before compression
	RawReceived  int64
}
