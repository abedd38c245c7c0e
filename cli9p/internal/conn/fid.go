package conn

import (
	"math/bits"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

const maxClunking = 64

// A fidState is what the connection knows of a fid that is in use.
type fidState struct {
	pins     int  // calls that name it
	owned    bool // it came from NewFid
	bound    bool // the server has it
	unwanted bool // it is to be clunked once nothing names it
	freed    bool // and then given out again
}

// A fidEffect is the fids that a request names, and what it does to them.
type fidEffect struct {
	fids    [2]lbfsproto.Fid // NoFid where there is none
	binds   bool             // success makes fids[1]
	unbinds bool             // any reply ends fids[0]
}

func effectOf(m lbfsproto.Message) fidEffect {
	var e fidEffect
	e.fids[0], e.fids[1] = lbfsproto.Fids(m)
	switch m.(type) {
	case *lbfsproto.Tattach, *lbfsproto.Tauth:
		e.fids[0], e.fids[1], e.binds = e.fids[1], e.fids[0], true
	case *lbfsproto.Twalk, *lbfsproto.Txattrwalk:
		e.binds = true
	case *lbfsproto.Tclunk, *lbfsproto.Tremove:
		e.unbinds = true
	}
	return e
}

// NewFid returns the lowest fid that is not in use.
func (c *Conn) NewFid() lbfsproto.Fid {
	c.mu.Lock()
	defer c.mu.Unlock()
	fid := lbfsproto.Fid(c.fidPool.take())
	s := c.fids[fid]
	s.owned = true
	c.fids[fid] = s
	return fid
}

// FreeFid gives back a fid from NewFid, whatever became of the requests that
// named it. It is given out again only when they are over, and after a clunk if
// the server still has it.
func (c *Conn) FreeFid(fid lbfsproto.Fid) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.fids[fid]; s.owned {
		s.unwanted, s.freed = true, true
		c.settle(fid, s)
		c.clunkUnwanted()
	}
}

// clunkLater sees to the clunks among requests that were not sent.
func (c *Conn) clunkLater(unsent []lbfsproto.Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range unsent {
		if t, ok := m.(*lbfsproto.Tclunk); ok {
			s := c.fids[t.Fid]
			s.unwanted = true
			c.settle(t.Fid, s)
		}
	}
	c.clunkUnwanted()
}

// pin counts a call in or out. The caller holds c.mu, as for the rest of this file.
func (c *Conn) pin(e fidEffect, delta int) {
	for _, fid := range e.fids {
		if fid != lbfsproto.NoFid {
			s := c.fids[fid]
			s.pins += delta
			c.settle(fid, s)
		}
	}
}

// apply notes what a reply did to the server's fids.
func (c *Conn) apply(e fidEffect, succeeded bool) {
	fid := e.fids[0]
	if e.binds {
		fid = e.fids[1]
	}
	if fid != lbfsproto.NoFid && (e.unbinds || e.binds && succeeded) {
		s := c.fids[fid]
		s.bound = e.binds
		c.fids[fid] = s
	}
}

// settle stores a fid's state, and acts on it if no call names the fid.
func (c *Conn) settle(fid lbfsproto.Fid, s fidState) {
	if s.pins == 0 && s.unwanted {
		s.unwanted = false
		if s.bound {
			s.pins++ // for its place in the list
			c.unwanted = append(c.unwanted, fid)
		}
	}
	if s.pins == 0 && s.freed {
		c.fidPool.put(uint32(fid))
		s = fidState{}
	}
	if s == (fidState{}) {
		delete(c.fids, fid)
	} else {
		c.fids[fid] = s
	}
}

func (c *Conn) clunkUnwanted() {
	for len(c.unwanted) > 0 && c.clunking < maxClunking && c.link.Err() == nil {
		k := newCall(lbfsproto.Urgent, &lbfsproto.Tclunk{Fid: c.unwanted[0]})
		c.unwanted = c.unwanted[1:]
		k.ours = true
		c.clunking++
		c.post(k)
		c.pin(k.effect, -1)
	}
}

// Numbers hands out the lowest that is free, because small ones pack well.
type numbers struct {
	used  []uint64 // a bit per number
	first int      // the words before it are full
}

func (n *numbers) take() uint32 {
	for n.first < len(n.used) && n.used[n.first] == 1<<64-1 {
		n.first++
	}
	if n.first == len(n.used) {
		n.used = append(n.used, 0)
	}
	bit := bits.TrailingZeros64(^n.used[n.first])
	n.used[n.first] |= 1 << bit
	return uint32(n.first*64 + bit)
}

func (n *numbers) put(x uint32) {
	n.used[x/64] &^= 1 << (x % 64)
	n.first = min(n.first, int(x/64))
}
