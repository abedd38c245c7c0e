//go:build linux

// Package repo is an owner's view of its backup: which holders are up, what
// they have, and the way that chunks take to them and back.
package repo

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/group"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// Options say whose backup it is, and where.
type Options struct {
	KeyFile, GroupFile string
	CacheHome          string        // has a folder for each key and group file; all of it can be fetched again
	Timeout            time.Duration // for which a holder may be silent
	Warn               func(error)   // hears of what is passed over; it is called concurrently
}

// ErrUnreachable is in the error for a group of which no holder answers.
var ErrUnreachable = errors.New("no holder answers")

// A Repo is safe for concurrent use.
type Repo struct {
	Options
	Keys   *secret.Keys
	Group  group.Group
	Ledger *ledger.Ledger // the union of all that any holder has ever shown

	cache    cache
	holders  []*holder
	sending  chan struct{} // holds a value while a pack is on the link
	hasSent  atomic.Bool
	fastLink atomic.Bool // the link takes packs faster than thorough compression can make them

	mu     sync.Mutex
	notice *ledger.Record // guarded by mu; nil unless a Work is under way
}

// A holder is a member that has an address. The repo's mu guards the other fields.
type holder struct {
	*wire.Client

	up      bool
	err     error         // why it is not up
	account wire.Account  // as of the last survey, and with the packs that we have given it since
	awaited []keys.Public // the holders that it expects back
	noticed ledger.ID     // the last notice that it has taken
	accused bool          // it has sent wrong bytes
	pace    pace
}

// Open reads the key, the group and the cache. It calls nobody.
func Open(o Options) (*Repo, error) {
	key, err := keys.Load(o.KeyFile)
	if err != nil {
		return nil, err
	}
	r := &Repo{Options: o, sending: make(chan struct{}, 1)}
	r.Group, err = group.Load(o.GroupFile)
	if err != nil {
		return nil, err
	}
	if len(r.Group.Holders()) == 0 {
		return nil, fmt.Errorf("%s lists no holder; a member that holds packs has addr=tls!HOST!PORT on its line", o.GroupFile)
	}
	r.Keys, err = secret.Derive(key)
	if err != nil {
		return nil, err
	}
	r.cache, err = openCache(o.CacheHome, key.Public(), o.GroupFile)
	if err != nil {
		return nil, err
	}
	r.Ledger, err = ledger.Open(r.cache.path("records"), key.Public(), disk.WriteHint)
	if err != nil {
		return nil, err
	}
	dialer, err := wire.NewDialer(key, o.Timeout)
	if err != nil {
		return nil, err
	}
	for _, member := range r.Group.Holders() {
		r.holders = append(r.holders, &holder{Client: dialer.Client(member), account: r.cache.account(member.Key, key.Public())})
	}
	return r, nil
}

// Close hangs up.
func (r *Repo) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, h := range r.holders {
		h.Close()
		if h.up {
			r.cache.putAccount(h.Key, h.account)
		}
	}
}

// Traffic returns the bytes that have crossed the link, without those of TCP and TLS.
func (r *Repo) Traffic() (sent, received int64) {
	for _, h := range r.holders {
		sent += h.Counters.WireSent.Load()
		received += h.Counters.WireReceived.Load()
	}
	return sent, received
}

// each calls do for all holders at once, and returns each one's error. After
// the first success, the others have only the timeout left.
func (r *Repo) each(ctx context.Context, holders []*holder, do func(context.Context, *holder) error) []error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	hurry := sync.OnceFunc(func() {
		time.AfterFunc(max(r.Timeout, time.Second), func() { cancel(errors.New("it is far slower than the others")) })
	})
	errs := make([]error, len(holders))
	var calls sync.WaitGroup
	for i, h := range holders {
		calls.Go(func() {
			errs[i] = do(ctx, h)
			if errs[i] == nil {
				hurry()
			}
		})
	}
	calls.Wait()
	return errs
}

// Sync finds out which holders are up and what they have, and exchanges
// records with them. It fails only if none is up.
func (r *Repo) Sync(ctx context.Context) error {
	errs := r.each(ctx, r.holders, r.syncHolder)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	var news []error
	r.mu.Lock()
	for i, h := range r.holders {
		if errs[i] != nil && h.err == nil {
			news = append(news, errs[i])
		}
		h.up = errs[i] == nil
		h.err = errs[i]
	}
	r.mu.Unlock()
	if !slices.Contains(errs, nil) {
		return fmt.Errorf("%w: %s", ErrUnreachable, joinErrors(errs))
	}
	for _, err := range news {
		r.Warn(fmt.Errorf("going on without the holder %w", err))
	}
	return nil
}

func (r *Repo) syncHolder(ctx context.Context, h *holder) error {
	// The notice is given before anything is read: see Work.
	if err := r.giveNotice(ctx, h); err != nil {
		return err
	}
	r.mu.Lock()
	known := wire.Account{Owner: r.Keys.Owner, Packs: maps.Clone(h.account.Packs)}
	r.mu.Unlock()
	report, err := h.Survey(ctx, &wire.Report{Accounts: []wire.Account{known}}, false)
	if err != nil {
		return err
	}
	account := report.Account(r.Keys.Owner)
	if account.Packs == nil {
		return fmt.Errorf("%s: it has no account for this key", h.Name)
	}
	if err := h.Exchange(ctx, r.Ledger, account.Ledger); errors.Is(err, ledger.ErrForged) {
		return fmt.Errorf("%s: %w", h.Name, err)
	} else if err != nil && !wire.IsRefusal(err) { // one that cannot take records can still be read
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	h.account = account
	h.awaited = report.Awaited
	return nil
}

// holdersWhere returns the holders that are up and that want accepts. It calls want with mu held.
func (r *Repo) holdersWhere(want func(*holder) bool) []*holder {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.holders), func(h *holder) bool { return !h.up || !want(h) })
}

func anyHolder(*holder) bool { return true }

// keepers returns the holders that are up and list a good copy of a pack.
func (r *Repo) keepers(id pack.ID) []*holder {
	return r.holdersWhere(func(h *holder) bool { return h.account.Packs.Has(id) })
}

// Publish signs a record and gives it to the holders. It returns on how many
// disks it is, and the reason if that is not all. It changes nothing if none takes it.
func (r *Repo) Publish(ctx context.Context, fields ledger.Record) (record *ledger.Record, copies int, err error) {
	record = fields.Sign(r.Keys.Private)
	if _, err := ledger.Parse(r.Keys.Owner, record.Raw); err != nil {
		return record, 0, err
	}
	errs := r.each(ctx, r.holdersWhere(anyHolder), func(ctx context.Context, h *holder) error { return r.give(ctx, h, record) })
	for _, err := range errs {
		if err == nil {
			copies++
		}
	}
	if copies > 0 {
		_, _ = r.Ledger.Add(record.Raw) // else the next Sync fetches it
	}
	if copies < len(r.holders) {
		err = r.shortfall(errs)
	}
	return record, copies, err
}

func (r *Repo) give(ctx context.Context, h *holder, record *ledger.Record) error {
	return h.Call(ctx, &wire.PublishRequest{Owner: r.Keys.Owner, Records: [][]byte{record.Raw}}, wire.Done{})
}

// shortfall explains why something is on too few holders, given the errors of those that were tried.
func (r *Repo) shortfall(errs []error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, h := range r.holders {
		if !h.up {
			errs = append(errs, fmt.Errorf("%s is away", h.Name))
		}
	}
	if text := joinErrors(errs); text != "" {
		return errors.New(text)
	}
	return fmt.Errorf("the group has no more holders than %d", len(r.holders))
}

// joinErrors names the first few errors that are not nil.
func joinErrors(errs []error) string {
	const most = 5
	var texts []string
	for _, err := range errs {
		if err != nil && !slices.Contains(texts, err.Error()) {
			texts = append(texts, err.Error())
		}
	}
	if len(texts) > most {
		texts = append(texts[:most], fmt.Sprintf("and %d more", len(texts)-most))
	}
	return strings.Join(texts, "; ")
}
