package record

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// The attach name of the connection's files, and their names. A subtree
// follows the attach name after a slash.
const (
	Aname      = "#lbfs"
	CtlFile    = "ctl"
	EventsFile = "events"
	StatsFile  = "stats"
	HashesFile = "hashes" // walked from a regular file, as its own CtlFile is
)

// A ClientID is chosen at random by a client, and kept with its cache.
type ClientID [16]byte

// A SessionID names the leases, pins and locks of one client on one run of a server.
type SessionID uint64

// Hello begins a session, or takes one up on a new connection.
type Hello struct {
	Client ClientID
	Resume SessionID // zero, or the session to take up
	Leases bool      // the client reads events and renews
	Reply  HelloReply
}

// HelloReply describes the session and the server.
type HelloReply struct {
	Session  SessionID // not Resume if that one has ended
	Run      uint32    // differs each time that the server is started
	TermMS   uint32    // how long a renewal lasts
	ReadOnly bool
	UID      p9.UID   // whose rights the server has
	Groups   []p9.GID // the primary group first
	Root     Attr
}

func (*Hello) kind() kind { return kindHello }

func (r *Hello) request(c *codec.Coder) {
	c.Raw(r.Client[:])
	num(c, &r.Resume)
	flags(c, &r.Leases)
}

func (r *Hello) reply(c *codec.Coder) {
	num(c, &r.Reply.Session)
	codec.Fixed(c, &r.Reply.Run, 4)
	num(c, &r.Reply.TermMS)
	flags(c, &r.Reply.ReadOnly)
	num(c, &r.Reply.UID)
	list(c, &r.Reply.Groups, func(g *p9.GID, c *codec.Coder) { num(c, g) })
	r.Reply.Root.code(c)
}

// Renew acknowledges events and extends the session.
type Renew struct {
	Acked uint64 // how many of the session's events the client has acted on
	Reply struct {
		ValidMS uint32 // counted from when the request was sent
	}
}

func (*Renew) kind() kind               { return kindRenew }
func (r *Renew) request(c *codec.Coder) { num(c, &r.Acked) }
func (r *Renew) reply(c *codec.Coder)   { num(c, &r.Reply.ValidMS) }

// Bye ends the session, so that nobody waits for its leases to run out.
type Bye struct {
	Forget bool // the ClientID will not be used again
	noReply
}

func (*Bye) kind() kind               { return kindBye }
func (r *Bye) request(c *codec.Coder) { flags(c, &r.Forget) }

// EventKind says what an Event takes back.
type EventKind uint8

// The kinds of event.
const (
	EventEntry  EventKind = iota // the entry Name of the folder, and its file's attributes
	EventAttr                    // the file's attributes
	EventFolder                  // the whole lease on the folder
	EventAll                     // every lease

	// Only a session that has delegations gets these. It answers each with a Release.
	EventRecall // the delegation on the folder
	EventFlush  // nothing, but another client waits for the changes so far in the folder
)

// An Event calls back part of a lease.
type Event struct {
	Kind    EventKind
	Ino     uint64
	Name    string
	Written bool // the contents may differ even if the stamp does not
}

func (e *Event) code(c *codec.Coder) {
	enum(c, &e.Kind, EventFlush)
	flags(c, &e.Written)
	num(c, &e.Ino)
	str(c, &e.Name)
}

// EncodeEvents returns what a read of the events file gives.
func EncodeEvents(events []Event) ([]byte, error) {
	c := encoder()
	list(c, &events, (*Event).code)
	return c.Buf, c.Finish()
}

// DecodeEvents is the inverse of EncodeEvents.
func DecodeEvents(b []byte) ([]Event, error) {
	var events []Event
	c := decoder(b)
	list(c, &events, (*Event).code)
	return events, c.Finish()
}

// Once makes a change take effect one time, however often it is sent.
type Once struct {
	Seq   uint64 // never used twice by one ClientID; zero asks for no such care
	Floor uint64 // the client will not send a Seq below this again
}

// Numbered is a record that carries a Once.
type Numbered interface {
	Record
	Number() *Once
}

// Number returns o, for the records that embed it.
func (o *Once) Number() *Once { return o }

func (o *Once) code(c *codec.Coder) {
	behind := o.Seq - o.Floor
	num(c, &o.Seq)
	num(c, &behind)
	if behind > o.Seq {
		c.Failf("floor above sequence number %d", o.Seq)
	}
	if c.Decoding {
		o.Floor = o.Seq - behind
	}
}
