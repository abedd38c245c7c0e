//go:build linux

package calls

// Differences inside deflate streams. The client leads; the server only lists,
// signs, describes and rebuilds. A version that it lacks is no error, since the
// bytes can then go the ordinary way.

import (
	"fmt"
	"io"
	"math"
	"slices"
	"sync"
	"weak"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/internal/deflated"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxListedStreams = 256
	maxSignedBlocks  = record.MaxData / 8
	maxRecentForms   = 64
)

// recentForms has the forms that the next record of a transfer is likely to
// need. It holds them weakly, so they take no memory that could be used.
type recentForms struct {
	mu    sync.Mutex
	forms map[record.Stamp]weak.Pointer[deflated.Form] // guarded by mu
}

// of returns the form of some streams of file, which is in the state stamp.
func (r *recentForms) of(file io.ReaderAt, stamp record.Stamp, streams []record.Range) *deflated.Form {
	r.mu.Lock()
	form := r.forms[stamp].Value()
	r.mu.Unlock()
	if form != nil && stamp != 0 && slices.Equal(form.Streams, streams) {
		return form
	}
	form = deflated.Inflate(file, streams)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.forms == nil || len(r.forms) == maxRecentForms {
		r.forms = map[record.Stamp]weak.Pointer[deflated.Form]{}
	}
	r.forms[stamp] = weak.Make(form)
	return form
}

// withForm calls f with the form of some streams of a version, unless the server
// lacks that. The memory for the forms of others is set aside too.
func (c *call) withForm(version record.Source, streams, others []record.Range, f func(*deflated.Form)) error {
	file := c.source(version)
	if file == host.None {
		return nil
	}
	defer file.Close()
	weight := deflated.Bound(streams) + deflated.Bound(others)
	if err := c.server.inflating.Acquire(c.ctx, weight); err != nil {
		return err
	}
	defer c.server.inflating.Release(weight)
	f(c.server.forms.of(file, version.Stamp, streams))
	return nil
}

func (c *call) streams(r *record.Streams) error {
	file := c.source(r.File)
	if file == host.None {
		return nil
	}
	size, _, _ := file.Usage() // if that fails, it has no streams
	found := deflated.Find(file, size)
	file.Close()
	found = slices.DeleteFunc(found, func(s deflated.Stream) bool { return s.Len < r.Least })
	var lacking []record.Range
	for _, s := range deflated.Longest(found, maxListedStreams) {
		key := 1 + slices.Index(r.Keys, s.Key)
		r.Reply.Streams = append(r.Reply.Streams, record.Stream{Range: s.Range, Key: key})
		if key == 0 {
			lacking = append(lacking, s.Range)
		}
	}
	if !r.Sign || len(lacking) == 0 {
		return nil
	}
	return c.withForm(r.File, lacking, nil, func(form *deflated.Form) {
		for _, part := range form.Parts {
			r.Reply.Forms = append(r.Reply.Forms, part.Len)
		}
		// The blocks are long, since the client signs again where they do not match.
		// The sums take at most a two-hundredth of what the streams would.
		length := float64(len(form.Data))
		block := max(512, 8*math.Sqrt(length), 1000*length/float64(record.Total(lacking)))
		r.Reply.Signature = record.Signature(delta.Sign(form.Data, int(block), len(form.Data)))
	})
}

func (c *call) signStreams(r *record.SignStreams) error {
	if r.Block <= 0 || record.Total(r.Ranges)/int64(r.Block) > maxSignedBlocks {
		return &record.Error{Errno: linux.EMSGSIZE, Text: fmt.Sprintf("a signature of more than the limit of %d blocks", maxSignedBlocks)}
	}
	return c.withForm(r.File, r.Streams, r.Streams, func(form *deflated.Form) {
		r.Reply = record.Signature(delta.Sign(form.Join(r.Ranges), int(r.Block), int(min(r.Against, deflated.MaxForm))))
	})
}

func (c *call) readStreams(r *record.ReadStreams) error {
	var earlier layers
	var oldStreams []record.Range
	if r.Old != nil {
		if record.Total(r.Old.Ranges) <= deflated.MaxFile {
			earlier = c.earlier(r.Old)
		}
		if earlier == nil {
			return nil
		}
		defer earlier.close()
		oldStreams = r.Old.Ranges
	}
	err := c.withForm(r.File, r.Streams, oldStreams, func(form *deflated.Form) {
		var shared []delta.Match
		if earlier != nil {
			shared = delta.Diff(deflated.Inflate(earlier, oldStreams).Data, form.Data)
		} else {
			for _, have := range r.Have {
				shared = append(shared, delta.Match{Off: have.Off, Src: have.Off, Len: have.Len})
			}
		}
		r.Reply = form.Differences(shared)
	})
	for _, d := range r.Reply {
		c.server.Sent.Add(int64(len(d.Data)))
	}
	return err
}

func (c *call) writeStreams(r *record.WriteStreams) error {
	if err := c.Writable(); err != nil {
		return err
	}
	var streams []record.Range
	for _, d := range r.Diffs {
		streams = append(streams, d.Range)
		c.server.Received.Add(int64(len(d.Data)))
	}
	var failure error
	made := 0
	err := c.withForm(r.Old, r.Streams, streams, func(old *deflated.Form) {
		for at, stream := range deflated.Rebuild(r.Diffs, old.Data) {
			failure = c.fill(r.Tmp, at.Len, func(tmp host.FD) error {
				_, err := tmp.WriteAt(stream, at.Off)
				return err
			})
			if failure != nil {
				return
			}
			c.server.Reused.Add(at.Len)
			made++
		}
	})
	if err != nil {
		return err
	}
	r.Reply.Missing = streams[made:]
	return failure
}
