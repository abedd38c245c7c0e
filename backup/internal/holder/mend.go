//go:build linux

package holder

import (
	"context"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/place"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

const (
	// settleTime is from a change to the round that it causes, so that a long
	// save does not cause one for each pack.
	settleTime = 3 * time.Second
	// maxMendTime is how long a round may act on one owner's packs before it looks again.
	maxMendTime = time.Minute
	// stuckAfter is how many quick tries a holder makes to hand packs over
	// before it says that it cannot. Two that shed at once may foil each other.
	stuckAfter = 4
)

// A mender does a holder's rounds. One goroutine owns it.
type mender struct {
	*Holder
	peers     map[keys.Public]*peer
	deadSince map[ownedPack]time.Time // when each was first seen dead; a restart starts the grace anew
}

type ownedPack struct {
	owner keys.Public
	id    pack.ID
}

func newMender(h *Holder) *mender { return &mender{Holder: h, peers: map[keys.Public]*peer{}} }

// run does rounds until the holder stops.
func (m *mender) run() {
	for m.ctx.Err() == nil {
		_, before := m.store.Space()
		m.round()
		// Two holders that stood in each other's way should not meet again.
		wait := m.options.Interval*3/4 + rand.N(m.options.Interval/4+1)
		if m.shouldRetry(before) {
			wait = min(wait, rand.N(time.Second))
		}
		next := time.After(min(wait, m.nextDeletion()))
		select {
		case <-m.changed:
			select {
			case <-time.After(settleTime):
			case <-next:
			case <-m.urgent:
			case <-m.ctx.Done():
			}
		case <-next:
		case <-m.urgent:
		case <-m.ctx.Done():
		}
	}
}

// shouldRetry reports whether there is more to shed and hope of it, given the
// space that was used before the round.
func (m *mender) shouldRetry(before int64) bool {
	offer, used := m.store.Space()
	if used <= offer || used < before {
		m.futileRounds.Store(0)
		return used > offer
	}
	const soon = 5 * time.Minute
	if m.nextDeletion() < soon {
		return false // that frees space too, and has a round of its own
	}
	return m.futileRounds.Add(1) < stuckAfter
}

// nextDeletion returns how long it is until a dead pack's grace ends.
func (m *mender) nextDeletion() time.Duration {
	next := time.Duration(math.MaxInt64)
	for _, since := range m.deadSince {
		if left := m.options.Grace - time.Since(since); left > 0 {
			next = min(next, left)
		}
	}
	return next
}

func (m *mender) round() {
	// Our copies are listed first, so that what the others say is newer than each.
	copies := map[keys.Public]pack.Inventory{}
	for _, member := range m.members.current() {
		copies[member.Key], _ = m.store.Inventory(member.Key)
	}
	m.surveyPeers()
	m.deleteDead()
	short := 0
	for owner, inventory := range copies {
		short += m.mend(owner, inventory)
	}
	m.store.KeepReserve()
	m.counts.short.Store(int64(short))
	m.counts.rounds.Add(1)
}

// surveyPeers hears all other holders, and exchanges records with them.
func (m *mender) surveyPeers() {
	peers := map[keys.Public]*peer{}
	var calls sync.WaitGroup
	for _, member := range m.members.current().Holders() {
		client := m.members.client(member.Key)
		if member.Key == m.self || client == nil {
			continue
		}
		p := m.peers[member.Key]
		if p == nil {
			p = loadPeer(m.store.PeerFile(member.Key))
		}
		peers[member.Key] = p
		calls.Go(func() { m.surveyPeer(client, p) })
	}
	calls.Wait()
	m.peers = peers

	var away []keys.Public
	present := 0
	for key, p := range peers {
		switch p.presence {
		case up:
			present++
		case awaited:
			away = append(away, key)
		}
	}
	m.awaited.Store(&away)
	m.counts.holdersUp.Store(int64(present))
	m.counts.holdersAway.Store(int64(len(peers) - present))
}

// surveyPeer runs beside itself for other peers, and changes only p.
func (m *mender) surveyPeer(client *wire.Client, p *peer) {
	ctx, cancel := context.WithTimeout(m.ctx, 10*m.options.Timeout)
	defer cancel()
	report, err := client.Survey(ctx, p.report, true)
	if m.ctx.Err() != nil {
		return
	}
	before := p.presence
	p.heard(report, m.options.Patience)
	if p.presence != before && err != nil {
		m.options.Log.Warn("a holder is "+string(p.presence), "name", client.Name, "err", err)
	} else if p.presence != before {
		m.options.Log.Info("a holder is up", "name", client.Name)
	}
	if err != nil {
		return
	}
	for _, member := range m.members.current() {
		theirs := report.Account(member.Key).Ledger
		l, err := m.store.Ledger(member.Key)
		if err == nil && theirs != (ledger.Digest{}) { // else it does not know that owner
			err = client.Exchange(ctx, l, theirs)
		}
		if err != nil && m.ctx.Err() == nil {
			m.options.Log.Warn("cannot exchange records", "owner", member.Name, "err", err)
		}
	}
}

// deleteDead deletes the packs whose tombstones have been in force for the grace period.
func (m *mender) deleteDead() {
	deadSince := map[ownedPack]time.Time{}
	for _, owner := range m.store.Owners() {
		l, err := m.store.Ledger(owner)
		if err != nil {
			continue
		}
		good, damaged := m.store.Inventory(owner)
		deleted := 0
		for id := range l.State().Dead {
			if !good.Has(id) && !damaged.Has(id) {
				continue
			}
			since, seen := m.deadSince[ownedPack{owner, id}]
			if !seen {
				since = time.Now()
			}
			if time.Since(since) >= m.options.Grace && l.State().Dead[id] && m.store.Remove(owner, id) == nil {
				deleted++
			} else {
				deadSince[ownedPack{owner, id}] = since
			}
		}
		if deleted > 0 {
			m.counts.deleted.Add(int64(deleted))
			m.options.Log.Info("deleted forgotten packs", "owner", m.members.current().Name(owner), "packs", deleted)
		}
	}
	m.deadSince = deadSince
}

// mend acts on one owner's packs, and returns how many stay short of their degree.
func (m *mender) mend(owner keys.Public, inventory pack.Inventory) int {
	l, err := m.store.Ledger(owner)
	if err != nil {
		return 0
	}
	actions := &actions{Holder: m.Holder, owner: owner, failed: map[keys.Public]bool{}}
	offer, used := m.store.Space()
	round := place.Round{Self: m.self, Others: m.others(owner), Actions: actions, Excess: used - offer}
	dead := l.State().Dead
	for id, p := range inventory {
		if !dead[id] {
			round.Copies = append(round.Copies, p)
		}
	}
	ctx, cancel := context.WithTimeout(m.ctx, maxMendTime)
	defer cancel()
	round.Mend(ctx)
	if ctx.Err() != nil {
		signal(m.changed)
	}
	if actions.given > 0 || actions.dropped > 0 {
		m.counts.given.Add(actions.given)
		m.counts.dropped.Add(actions.dropped)
		m.options.Log.Info("moved packs", "owner", m.members.current().Name(owner), "given", actions.given, "dropped", actions.dropped)
	}
	m.removeReplaced(owner, round.Others)
	return round.Short
}

func (m *mender) others(owner keys.Public) []place.Holder {
	var others []place.Holder
	for key, p := range m.peers {
		if p.presence == up || p.presence == awaited && p.report != nil {
			account := p.report.Account(owner)
			others = append(others, place.Holder{
				Key: key, Away: p.presence != up, Shedding: p.report.Used > p.report.Offer, Room: account.Room, Packs: account.Packs,
			})
		}
	}
	return others
}

// removeReplaced removes damaged copies once others have enough good ones.
func (m *mender) removeReplaced(owner keys.Public, others []place.Holder) {
	_, damaged := m.store.Inventory(owner)
	for id, p := range damaged {
		copies := 0
		for _, other := range others {
			if !other.Away && other.Packs.Has(id) {
				copies++
			}
		}
		if copies >= p.Degree {
			_ = m.store.RemoveDamaged(owner, id) // the next round tries again
		}
	}
}

// actions are the place.Actions on one owner's packs, for one round.
type actions struct {
	*Holder
	owner          keys.Public
	failed         map[keys.Public]bool // holders that did not answer
	given, dropped int64
}

func (a *actions) call(to keys.Public, request wire.Request, reply codec.Value) bool {
	client := a.members.client(to)
	if client == nil || a.failed[to] {
		return false
	}
	err := client.Call(a.ctx, request, reply)
	if err != nil {
		a.failed[to] = !wire.IsRefusal(err)
		a.options.Log.Debug("a call failed", "err", err)
	}
	return err == nil
}

func (a *actions) Give(p pack.Copy, to keys.Public) bool {
	label, err := a.store.Label(a.owner, p.ID)
	if err != nil || !a.call(to, &wire.PullRequest{Label: label, Size: p.Size, From: []keys.Public{a.self}}, wire.Done{}) {
		return false
	}
	a.given++
	return true
}

func (a *actions) Drop(p pack.Copy, witnesses []keys.Public) bool {
	dropped := a.store.Drop(p, a.owner, func(sealed []byte) bool {
		confirmed := 0
		for _, witness := range witnesses {
			challenge := wire.NewChallenge(a.owner, p.ID)
			var proof wire.Proof
			if confirmed < p.Degree && a.call(witness, challenge, &proof) && proof == challenge.Proof(witness, sealed) {
				confirmed++
			}
		}
		return confirmed >= p.Degree
	})
	if dropped {
		a.dropped++
	}
	return dropped
}
