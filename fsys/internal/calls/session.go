//go:build linux

package calls

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/fsys/internal/locks"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	linger     = 10 * time.Minute // how long pins outlast a lapsed lease, for the client to come back to
	maxHolders = 4096
)

// A session is what the server keeps for one client. With leases, it lasts as
// long as they do, across connections. Without, it ends with its connection.
type session struct {
	id     record.SessionID
	client record.ClientID
	named  bool          // it began with a Hello
	holder *lease.Holder // nil without leases
	locks  locks.Set
	pins   *pins

	visitor *lease.Client
	prefix  string // its scope's, if it is named

	// Guarded by Server.mu.
	conn   *Conn
	reaper *time.Timer
}

func (sv *Server) nameless(quota *core.Quota) *session {
	s := &session{pins: newPins(sv.core, quota)}
	var id [4]byte
	_, _ = rand.Read(id[:]) // it cannot fail
	_, _ = rand.Read(s.client[:])
	s.visitor = sv.core.Leases.NewClient(s.client)
	s.id = record.SessionID(binary.LittleEndian.Uint32(id[:])) + 1
	return s
}

func (c *Conn) hello(r *record.Hello) (err error) {
	if r.Leases && c.Makeshift != "" {
		return &record.Error{Errno: linux.EROFS, Text: c.Makeshift}
	}
	if r.Reply.Root, err = c.Tree.Stat(c.Root); err != nil {
		return err
	}
	groups, err := os.Getgroups()
	if err != nil {
		return err
	}
	s, err := c.server.greet(c, r)
	if err != nil {
		return err
	}
	r.Reply.Session, r.Reply.ReadOnly, r.Reply.UID = s.id, c.ReadOnly, p9.UID(os.Geteuid())
	r.Reply.Run = c.server.run
	for _, g := range append([]int{os.Getegid()}, groups...) {
		r.Reply.Groups = append(r.Reply.Groups, p9.GID(g))
	}
	if s.holder != nil {
		r.Reply.TermMS = uint32(lease.Term.Milliseconds())
	}
	return nil
}

func (sv *Server) greet(c *Conn, r *record.Hello) (*session, error) {
	// One key cannot speak for a client of another.
	sum := sha256.Sum256(fmt.Appendf(r.Client[:], "%q %q %v", c.User, c.Prefix, c.ReadOnly))
	client := record.ClientID(sum[:16])

	sv.mu.Lock()
	defer sv.mu.Unlock()
	blank, old := c.session.Load(), sv.sessions[client]
	resumes := old != nil && old.id == r.Resume
	switch {
	case blank.named:
		return nil, &record.Error{Errno: linux.EISCONN, Text: "this attach has said Hello already"}
	case r.Leases && old == nil && sv.core.Leases.Holders() >= maxHolders:
		return nil, &record.Error{Errno: linux.EUSERS, Text: fmt.Sprintf("the server has its limit of %d caching clients", maxHolders)}
	}
	blank.close()
	if old != nil {
		old.cutOff()
	}
	s := old
	if !resumes || old.holder == nil || old.holder.Ended() {
		s = sv.nameless(blank.pins.quota)
		s.client, s.named = client, true
		s.visitor = sv.core.Leases.NewClient(client)
		s.prefix = c.Prefix
		if resumes {
			s.pins = old.pins.move(s.pins)
		}
		if old != nil {
			sv.remove(old)
		}
		if r.Leases {
			var err error
			if s.holder, err = sv.core.Leases.Join(client, func() { sv.lapse(s) }); err != nil {
				c.Log.Warn("cannot record a client, so granting it no leases", "err", err)
			}
		}
		sv.sessions[client] = s
	}
	s.conn = c
	s.visitor.SetConnected(true)
	c.session.Store(s)
	return s, nil
}

// HasHolderAt reports whether a client with leases has attached to the folder at that path.
func (sv *Server) HasHolderAt(prefix string) bool {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	for _, s := range sv.sessions {
		if s.prefix == prefix && s.holder != nil && !s.holder.Ended() {
			return true
		}
	}
	return false
}

// HasLastingSessions reports whether any session outlives its connection.
func (sv *Server) HasLastingSessions() bool {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	for _, s := range sv.sessions {
		if s.holder != nil {
			return true
		}
	}
	return false
}

// cutOff closes the session's connection.
func (s *session) cutOff() {
	if s.conn != nil {
		s.visitor.SetConnected(false)
		s.conn.hangup()
		s.conn = nil
	}
}

func (s *session) close() {
	s.visitor.SetConnected(false)
	s.locks.Close()
	s.pins.close()
}

func (sv *Server) remove(s *session) {
	s.close()
	if s.reaper != nil {
		s.reaper.Stop()
	}
	if sv.sessions[s.client] == s {
		delete(sv.sessions, s.client)
	}
}

// lapse ends all of a session but its pins.
func (sv *Server) lapse(s *session) {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	if sv.sessions[s.client] != s {
		return
	}
	s.cutOff()
	s.locks.Close()
	if s.pins.isEmpty() {
		sv.remove(s)
		return
	}
	s.reaper = time.AfterFunc(linger, func() {
		sv.mu.Lock()
		defer sv.mu.Unlock()
		sv.remove(s)
	})
}

func (sv *Server) bye(s *session, forget bool) {
	sv.mu.Lock()
	sv.remove(s)
	sv.mu.Unlock()
	if s.holder != nil {
		s.holder.Leave()
	}
	if forget {
		sv.core.Once.Forget(s.client)
	}
}

var errNoLeases = &record.Error{Errno: linux.ENOTCONN, Text: "the session has no leases"}

func (s *session) renew(r *record.Renew) error {
	if s.holder == nil {
		return errNoLeases
	}
	left, err := s.holder.Renew(r.Acked)
	r.Reply.ValidMS = uint32(left.Milliseconds())
	return err
}

// Events waits for the session's events after the first seen, and returns them encoded.
func (c *Conn) Events(ctx context.Context, seen uint64) ([]byte, error) {
	s := c.session.Load()
	if s.holder == nil {
		return nil, unix.ENOTCONN
	}
	events, err := s.holder.Events(ctx, seen)
	if err != nil {
		return nil, err
	}
	return record.EncodeEvents(events)
}

// Close ends the connection. No call may be running.
func (c *Conn) Close() {
	if c.bound != nil {
		c.bound.release()
	}
	s, sv := c.session.Load(), c.server
	sv.mu.Lock()
	defer sv.mu.Unlock()
	if s.conn == c {
		s.visitor.SetConnected(false)
		s.conn = nil
	}
	if s.holder == nil {
		sv.remove(s)
	}
	if !s.named { // nobody can ask as this client again
		sv.core.Once.Forget(s.client)
	}
}

// Close ends all sessions.
func (sv *Server) Close() {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	for _, s := range sv.sessions {
		sv.remove(s)
	}
}
