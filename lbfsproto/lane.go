package lbfsproto

// A Lane is a message's priority on an extended connection. Order holds within a lane.
type Lane uint8

// The lanes.
const (
	Urgent Lane = iota // short messages that someone waits for; they overtake the rest
	Bulk               // transfers that someone waits for
	Ahead              // what nobody waits for yet
	lanes
)
