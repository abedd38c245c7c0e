package transfer

import (
	"context"
	"io"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/semaphore"

	"github.com/lbfs9p/lbfs/internal/deflated"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// formsToFetch bounds the memory of all fetches' forms.
var formsToFetch = semaphore.NewWeighted(2 * deflated.MaxForm)

// keepStreams is how long the streams that one range has brought wait for the other ranges.
const keepStreams = 5 * time.Second

// fetchedStreams are the deflate streams of a version that need not be read.
type fetchedStreams struct {
	rebuilt []rebuiltStream
	same    cover // in old; their from is not set, since a Version is only lent to one Fetch
	old     record.Earlier
}

type rebuiltStream struct {
	record.Range
	data []byte
}

// takeStreams fills the gaps that lie in deflate streams, if some version that the client has was edited into this one.
func (t *fetching) takeStreams(ctx context.Context) error {
	old := t.Old
	if old == nil {
		old = t.have.chiefSource()
	}
	if record.Total(t.have.gaps(t.want)) < worthAsking || t.Size > deflated.MaxFile || !old.mayHaveStreams() || !t.thrifty() {
		return nil
	}
	recalled := t.recall.Reply.Found || t.Old == nil && old.Source.Stamp != 0
	t.Old = old // what lies between the streams is like it too
	fetch := func() (*fetchedStreams, error) { return t.fetchStreams(ctx, recalled) }
	var streams *fetchedStreams
	var err error
	if t.want.Len == t.Size {
		streams, err = fetch()
	} else if t.shared {
		streams, err = t.Learned.streams(ctx, fetch)
	}
	if streams == nil {
		return err
	}
	var found cover
	for _, s := range streams.rebuilt {
		if r := s.Clip(t.want); r.Len > 0 {
			copy(r.In(t.buf, t.want.Off), r.In(s.data, s.Off))
			found = found.add(piece{Range: r})
		}
	}
	t.have, _ = t.have.with(found)
	found = nil
	for _, s := range streams.same {
		for _, r := range t.have.gaps(s.Clip(t.want)) {
			src := record.Range{Off: s.src + r.Off - s.Off, Len: r.Len}
			if old.earlier("") == streams.old && old.read(r.In(t.buf, t.want.Off), src) != nil {
				found = found.add(piece{r, old, src.Off})
			}
		}
	}
	t.have, _ = t.have.with(found)
	return nil
}

// chiefSource returns the version that most of c is from, or nil.
func (c cover) chiefSource() (chief *Version) {
	shares := map[*Version]int64{}
	for _, p := range c {
		if p.from != nil {
			shares[p.from] += p.Len
		}
		if shares[p.from] > shares[chief] {
			chief = p.from
		}
	}
	return chief
}

// fetchStreams returns what can be had of all the file's streams, given t.Old.
// recalled says that the server probably has that too.
func (t *fetching) fetchStreams(ctx context.Context, recalled bool) (*fetchedStreams, error) {
	old := t.Old
	got := &fetchedStreams{old: old.earlier("")}
	streams, _ := old.streams()
	if len(streams) == 0 {
		return got, nil
	}
	k := &comparison{session: t.Session, lane: t.lane, file: t.source()}
	if t.lane == lbfsproto.Bulk { // the other ranges wait for it
		k.lane = lbfsproto.Urgent
	}
	if err := k.ask(ctx, streams, !recalled); err != nil {
		return nil, err
	}
	for _, m := range k.same {
		got.same = append(got.same, piece{Range: record.Range{Off: m.Src, Len: m.Len}, src: m.Off})
	}
	if len(k.ours) == 0 || len(k.theirs) == 0 {
		return got, nil
	}
	weight := deflated.Bound(k.ours) + deflated.Bound(k.theirs)
	if err := formsToFetch.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	defer formsToFetch.Release(weight)
	fetch := k.fetchBySignatures
	if recalled {
		fetch = k.fetchAgainstEarlier
	}
	diffs, base, err := fetch(ctx, old)
	if err != nil {
		return nil, err
	}
	for at, data := range deflated.Rebuild(diffs, base) {
		got.rebuilt = append(got.rebuilt, rebuiltStream{at, data})
	}
	return got, nil
}

// fetchAgainstEarlier returns differences from base, for an old version that the server has too.
func (c *comparison) fetchAgainstEarlier(ctx context.Context, old *Version) (_ []record.StreamDiff, base []byte, _ error) {
	h := xxhash.New()
	for _, r := range c.ours {
		_, _ = io.Copy(h, io.NewSectionReader(old.Data, r.Off, r.Len)) // the server will not know what is cut short
	}
	excerpt := &record.Excerpt{Earlier: old.earlier(c.file.Path), Ranges: c.ours, Hash: h.Sum64()}
	r := &record.ReadStreams{File: c.file, Streams: c.theirs, Old: excerpt}
	form := make(chan *deflated.Form)
	go func() { form <- deflated.Inflate(old.Data, c.ours) }()
	err := c.session.Call(ctx, c.laneForDiffs(), r)
	return r.Reply, (<-form).Data, err
}

// fetchBySignatures returns differences from base, which is what old has of the new form.
func (c *comparison) fetchBySignatures(ctx context.Context, old *Version) (_ []record.StreamDiff, base []byte, _ error) {
	form := deflated.Inflate(old.Data, c.ours)
	if err := c.match(ctx, form); err != nil || len(c.shared) == 0 {
		return nil, nil, err
	}
	base = make([]byte, record.Total(c.parts))
	for _, m := range c.shared {
		copy(base[m.Src:], form.Data[m.Off:m.Off+m.Len])
	}
	_, have := c.found()
	r := &record.ReadStreams{File: c.file, Streams: c.theirs, Have: have[:min(len(have), record.MaxList)]}
	err := c.session.Call(ctx, c.laneForDiffs(), r)
	return r.Reply, base, err
}

// laneForDiffs keeps a reply that may be long from holding up the renewal of a lease.
func (c *comparison) laneForDiffs() lbfsproto.Lane {
	if record.Total(c.theirs) > callSize && c.lane == lbfsproto.Urgent {
		return lbfsproto.Bulk
	}
	return c.lane
}
