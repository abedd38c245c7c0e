//go:build linux

package holder

import (
	"errors"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/store"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

var errForbidden = errors.New("only the owner and the holders in its group file may ask that")

// handle is the wire.Handler.
func (h *Holder) handle(key keys.Public, request wire.Request, scratch wire.Scratch) (codec.Value, error) {
	caller, ok := h.members.current().Member(key)
	if !ok {
		h.reloadGroup() // the listener may have seen a new line first
		caller, ok = h.members.current().Member(key)
	}
	if !ok {
		return nil, errors.New("this key is not in its group file, or that file is malformed; see its log")
	}
	switch r := request.(type) {
	case *wire.SurveyRequest:
		return h.survey(caller, r)
	case *wire.StoreRequest:
		return wire.Done{}, h.put(caller, r.Label, int64(len(r.Sealed)), func() ([]byte, error) { return r.Sealed, r.Label.Check(r.Sealed) })
	case *wire.PullRequest:
		return wire.Done{}, h.put(caller, r.Label, r.Size, func() ([]byte, error) { return h.fetch(r, scratch(r.Size)) })
	case *wire.ReadRequest:
		return h.read(caller, r, scratch)
	case *wire.ProveRequest:
		return h.prove(caller, r)
	case *wire.PublishRequest:
		return wire.Done{}, h.publish(caller, r)
	case *wire.RecordsRequest:
		return h.records(caller, r)
	case *wire.ReclaimRequest:
		return wire.Done{}, h.reclaim(caller, r)
	}
	return nil, errors.ErrUnsupported
}

// mayHandle reports whether a member has any business with an owner's packs and
// records. Other holders need them to do repairs, and can open or forge neither.
func (h *Holder) mayHandle(caller keys.Member, owner keys.Public) bool {
	_, isMember := h.members.current().Member(owner)
	return isMember && (caller.Key == owner || caller.Addr != "")
}

func (h *Holder) ledgerFor(caller keys.Member, owner keys.Public) (*ledger.Ledger, error) {
	if !h.mayHandle(caller, owner) {
		return nil, errForbidden
	}
	return h.store.Ledger(owner)
}

func (h *Holder) survey(caller keys.Member, r *wire.SurveyRequest) (*wire.Report, error) {
	owners := []keys.Public{caller.Key}
	if r.Everyone {
		owners = h.store.Owners() // with former members, whose packs still take space
		for _, member := range h.members.current() {
			owners = append(owners, member.Key)
		}
		slices.SortFunc(owners, func(a, b keys.Public) int { return slices.Compare(a[:], b[:]) })
		owners = slices.Compact(owners)
	}
	report := &wire.Report{Awaited: *h.awaited.Load(), Stuck: h.futileRounds.Load() >= stuckAfter}
	// The space is read before the packs, and the room of each account too. So a
	// holder that seems to be done shedding lists nothing that it shed, and one
	// that seems full lists the pack that filled it.
	report.Offer, report.Used = h.store.Space()
	for _, owner := range owners {
		account := wire.Account{Owner: owner}
		account.Used, account.Room = h.store.Usage(owner, h.quota(owner))
		l, err := h.ledgerFor(caller, owner)
		switch {
		case err == nil:
			account.Packs, account.Damaged = h.store.Inventory(owner)
			account.Ledger = l.State().Digest
			r.Omit(&account)
		case errors.Is(err, errForbidden):
			account.Room = 0
		default:
			return nil, err
		}
		report.Accounts = append(report.Accounts, account)
	}
	return report, nil
}

func (h *Holder) put(caller keys.Member, label pack.Label, size int64, fetch func() ([]byte, error)) error {
	l, err := h.ledgerFor(caller, label.Owner)
	if err != nil {
		return err
	}
	if l.State().Dead[label.ID] {
		return errors.New("the owner has deleted that pack")
	}
	fetched := false
	err = h.store.Put(label, size, h.quota(label.Owner), func() ([]byte, error) {
		fetched = true
		return fetch()
	})
	if errors.Is(err, store.ErrFull) {
		return wire.Fullf("%v", err)
	}
	if err == nil && fetched {
		h.counts.stored.Add(1)
		signal(h.changed)
	}
	return err
}

// fetch reads a whole pack from the first source that has it right.
func (h *Holder) fetch(r *wire.PullRequest, buf []byte) ([]byte, error) {
	problem := errors.New("no holder of the pack is in its group file")
	for _, source := range r.From {
		client := h.members.client(source)
		if client == nil || source == h.self {
			continue
		}
		parts, err := client.Read(h.ctx, buf, r.Label.Owner, r.Label.ID, []pack.Span{{Len: r.Size}})
		if err == nil {
			err = r.Label.Check(parts.Data)
		}
		if err == nil {
			return parts.Data, nil
		}
		if wire.BlamesCopy(err) {
			client.Accuse(h.ctx, r.Label.Owner, r.Label.ID)
		}
		problem = err
	}
	// Not wrapped, or the source's refusal would pass for ours.
	return nil, errors.New("it cannot fetch the pack: " + problem.Error())
}

func (h *Holder) read(caller keys.Member, r *wire.ReadRequest, scratch wire.Scratch) (*wire.ReadReply, error) {
	if !h.mayHandle(caller, r.Owner) {
		return nil, errForbidden
	}
	label, data, err := h.store.Read(scratch(pack.TotalLen(r.Spans)), r.Owner, r.ID, r.Spans)
	return &wire.ReadReply{Label: label, Data: data}, err
}

func (h *Holder) prove(caller keys.Member, r *wire.ProveRequest) (*wire.Proof, error) {
	if !h.mayHandle(caller, r.Owner) {
		return nil, errForbidden
	}
	sealed, err := h.store.Vouch(r.Owner, r.ID)
	if err != nil {
		h.noteDamage(r.Owner, r.ID, err)
		return nil, err
	}
	proof := r.Proof(h.self, sealed)
	return &proof, nil
}

func (h *Holder) publish(caller keys.Member, r *wire.PublishRequest) error {
	l, err := h.ledgerFor(caller, r.Owner)
	if err != nil {
		return err
	}
	added, err := l.Add(r.Records...)
	if added > 0 {
		signal(h.changed)
	}
	return err
}

func (h *Holder) records(caller keys.Member, r *wire.RecordsRequest) (*wire.RecordsReply, error) {
	l, err := h.ledgerFor(caller, r.Owner)
	if err != nil {
		return nil, err
	}
	has := make(map[ledger.ID]bool, len(r.Have))
	for _, id := range r.Have {
		has[id] = true
	}
	return &wire.RecordsReply{Records: l.Page(func(id ledger.ID) bool { return !has[id] }), Want: l.Lacks(r.Have)}, nil
}

func (h *Holder) reclaim(caller keys.Member, r *wire.ReclaimRequest) error {
	if caller.Key != h.self {
		return errors.New("only the holder's own key may change what it offers")
	}
	if err := h.store.SetOffer(r.Offer); err != nil {
		return err
	}
	h.options.Log.Info("the offer has changed", "offer", r.Offer)
	h.futileRounds.Store(-1)
	signal(h.urgent)
	return nil
}
