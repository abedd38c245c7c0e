package wire

import (
	"context"
	"crypto/sha256"
	"math"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/group"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// A Report is what a holder says of itself.
type Report struct {
	Offer, Used int64
	Stuck       bool          // it holds more than it offers, and finds nobody to take it
	Awaited     []keys.Public // holders that are away, but not yet for so long that their copies are replaced
	Accounts    []Account
}

// An Account is what a holder has of one owner.
type Account struct {
	Owner      keys.Public
	Used, Room int64
	Ledger     ledger.Digest
	// Only the owner and other holders are told of the packs.
	Packs, Damaged pack.Inventory

	// omitted has a bit for each shard that Packs lacks since the asker knows it.
	omitted uint64
}

// Code implements codec.Value.
func (r *Report) Code(c *codec.Coder) {
	c.Version("a holder's report", 1)
	codec.Uint(c, &r.Offer, math.MaxInt64)
	codec.Uint(c, &r.Used, math.MaxInt64)
	c.Bool(&r.Stuck)
	codec.List(c, &r.Awaited, group.MaxMembers, codeKey)
	codec.List(c, &r.Accounts, 2*group.MaxMembers, func(a *Account, c *codec.Coder) {
		codeKey(&a.Owner, c)
		codec.Uint(c, &a.Used, math.MaxInt64)
		codec.Uint(c, &a.Room, math.MaxInt64)
		c.Fixed(a.Ledger[:])
		a.Packs.Code(c)
		a.Damaged.Code(c)
		codec.Uint(c, &a.omitted, math.MaxUint64)
	})
}

// Account returns an owner's account, or an empty one without room.
// The report may be nil.
func (r *Report) Account(owner keys.Public) Account {
	if r != nil {
		if i := slices.IndexFunc(r.Accounts, func(a Account) bool { return a.Owner == owner }); i >= 0 {
			return r.Accounts[i]
		}
	}
	return Account{Owner: owner}
}

// An inventory is compared in shards, so that a few new packs cost a few shards.
const shards = 64

func shardOf(id pack.ID) int { return int(id[0]) * shards / 256 }

type shardSum struct {
	shard int
	sum   [8]byte
}

// sumShards hashes each shard that is not empty.
func sumShards(inventory pack.Inventory) []shardSum {
	var encoded [shards][]byte
	for _, p := range inventory.Sorted() {
		encoded[shardOf(p.ID)] = codec.Append(encoded[shardOf(p.ID)], &p)
	}
	var sums []shardSum
	for shard, data := range encoded {
		if len(data) > 0 {
			sum := sha256.Sum256(data)
			sums = append(sums, shardSum{shard, [8]byte(sum[:])})
		}
	}
	return sums
}

// A SurveyRequest asks for a Report.
type SurveyRequest struct {
	Everyone bool // all owners' accounts, and not only the asker's
	known    []knownShards
}

type knownShards struct {
	owner keys.Public
	sums  []shardSum
}

// Code implements codec.Value.
func (r *SurveyRequest) Code(c *codec.Coder) {
	c.Bool(&r.Everyone)
	codec.List(c, &r.known, 2*group.MaxMembers, func(known *knownShards, c *codec.Coder) {
		codeKey(&known.owner, c)
		codec.List(c, &known.sums, shards, func(s *shardSum, c *codec.Coder) {
			codec.Uint(c, &s.shard, shards-1)
			c.Fixed(s.sum[:])
		})
	})
}

// Omit takes out of an account the packs that the asker knows of.
func (r *SurveyRequest) Omit(a *Account) {
	i := slices.IndexFunc(r.known, func(known knownShards) bool { return known.owner == a.Owner })
	if i < 0 {
		return
	}
	for _, sum := range sumShards(a.Packs) {
		if slices.Contains(r.known[i].sums, sum) {
			a.omitted |= 1 << sum.shard
		}
	}
	for id := range a.Packs {
		if a.omitted>>shardOf(id)&1 == 1 {
			delete(a.Packs, id)
		}
	}
}

// Survey asks for the holder's report. What is the same as in an earlier one,
// which may be nil, does not cross the link.
func (c *Client) Survey(ctx context.Context, earlier *Report, everyone bool) (*Report, error) {
	request := &SurveyRequest{Everyone: everyone}
	if earlier != nil {
		for _, a := range earlier.Accounts {
			if len(a.Packs) > 0 {
				request.known = append(request.known, knownShards{a.Owner, sumShards(a.Packs)})
			}
		}
	}
	report := new(Report)
	if err := c.Call(ctx, request, report); err != nil {
		return nil, err
	}
	for i := range report.Accounts {
		a := &report.Accounts[i]
		for id, p := range earlier.Account(a.Owner).Packs {
			if a.omitted>>shardOf(id)&1 == 1 {
				a.Packs[id] = p
			}
		}
		a.omitted = 0
	}
	return report, nil
}

// Exchange makes l and the holder's ledger of that owner the union of both,
// unless the holder's digest shows that they are the same.
func (c *Client) Exchange(ctx context.Context, l *ledger.Ledger, theirs ledger.Digest) error {
	if l.State().Digest == theirs {
		return nil
	}
	sent := map[ledger.ID]bool{}
	for {
		var reply RecordsReply
		if err := c.Call(ctx, &RecordsRequest{Owner: l.Owner, Have: l.State().IDs()}, &reply); err != nil {
			return err
		}
		added, err := l.Add(reply.Records...)
		if err != nil {
			return err
		}
		wanted := map[ledger.ID]bool{}
		for _, id := range reply.Want {
			wanted[id] = !sent[id]
		}
		page := l.Page(func(id ledger.ID) bool { return wanted[id] })
		if len(page) > 0 {
			if err := c.Call(ctx, &PublishRequest{Owner: l.Owner, Records: page}, Done{}); err != nil {
				return err
			}
		}
		for _, raw := range page {
			sent[sha256.Sum256(raw)] = true
		}
		moreToGet := added > 0 && ledger.IsFullPage(reply.Records)
		if !moreToGet && !ledger.IsFullPage(page) {
			return nil
		}
	}
}
