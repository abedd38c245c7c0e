package lbfsproto

import "sync/atomic"

// Counters add up the traffic of any number of connections.
type Counters struct {
	WireSent, WireReceived         atomic.Int64 // bytes on the wire
	RawSent, RawReceived           atomic.Int64 // bytes of messages, before compression
	MessagesSent, MessagesReceived atomic.Int64
}
