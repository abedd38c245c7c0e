//go:build linux

package calls

import (
	"cmp"
	"crypto/sha256"
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// mostCompared is how many entries a folder may have for r to leave any out.
func mostCompared(r *record.Compare) int {
	if r.Thorough {
		return record.MaxList
	}
	return record.MaxEntries
}

func (c *call) compare(r *record.Compare) error {
	first, all, whole, err := c.listUpTo(r.Dir, mostCompared(r))
	r.Reply.Page = first
	if err != nil || !whole {
		return err
	}
	r.Reply.Page = record.Page{}
	for i, sum := range record.Buckets(all, len(r.Buckets)) {
		if sum != r.Buckets[i] {
			r.Reply.Differ = append(r.Reply.Differ, i)
		}
	}
	if r.Contents && len(r.Reply.Differ) > 0 {
		return nil
	}
	if r.Thorough {
		r.Reply.Usual = usualIn(all)
	}
	size := 0
	for _, e := range all {
		if !isLeftOut(r, e) {
			r.Reply.Entries = append(r.Reply.Entries, e)
			size += len(e.Name) + len(e.Attr.Target)
		}
	}
	if first.Next != 0 && (len(r.Reply.Entries) > record.MaxEntries || size > record.MaxData) {
		r.Reply.Page = first
	} else if r.Contents {
		r.Reply.Sum, err = c.sumContents(r.Dir, all)
	}
	return err
}

// listUpTo returns a folder's first page. If it has at most limit entries, it also returns them all.
func (c *call) listUpTo(dir record.Ref, limit int) (first record.Page, all []record.Entry, whole bool, _ error) {
	for cookie := uint64(0); ; {
		r := &record.List{Dir: dir, Cookie: cookie}
		if err := c.list(r); err != nil {
			return first, nil, false, err
		}
		if cookie == 0 {
			first = r.Reply.Page
		}
		all = append(all, r.Reply.Entries...)
		cookie = r.Reply.Next
		if cookie == 0 || len(all)+record.MaxEntries > limit {
			return first, all, cookie == 0, nil
		}
	}
}

// traitsOf returns what a thorough Compare says once for all files that it leaves out.
func traitsOf(a *record.Attr) record.Attr {
	return record.Attr{UID: a.UID, GID: a.GID, HasXattrs: a.HasXattrs}
}

// usualIn returns the commonest traits of a folder's regular files.
func usualIn(entries []record.Entry) (usual record.Attr) {
	counts := map[record.Attr]int{}
	for i := range entries {
		if a := &entries[i].Attr; a.Mode.IsRegular() {
			traits := traitsOf(a)
			counts[traits]++
			if counts[traits] > counts[usual] {
				usual = traits
			}
		}
	}
	return usual
}

func isLeftOut(r *record.Compare, e record.Entry) bool {
	switch {
	case r.Thorough && (e.Attr.NLink != 1 || traitsOf(&e.Attr) != r.Reply.Usual):
		return false
	case r.Contents && e.Attr.Size > record.MaxData:
		return false
	}
	return r.Omits(e)
}

// sumContents returns the Sum of a Compare, or nil if a file is no longer as it was listed. It sorts entries.
func (c *call) sumContents(dir record.Ref, entries []record.Entry) (*record.Sum, error) {
	slices.SortFunc(entries, func(a, b record.Entry) int { return cmp.Compare(a.Name, b.Name) })
	var sums []record.Sum
	for _, e := range entries {
		if !e.Attr.Mode.IsRegular() || e.Attr.Size > record.MaxData {
			continue
		}
		sum, changed, err := c.sumFile(dir.Child(e.Name, e.Attr.ID), &e.Attr)
		if err = cmp.Or(err, c.ctx.Err()); err != nil || changed {
			return nil, err
		}
		sums = append(sums, sum)
	}
	return new(record.SumWrites(sums)), nil
}

func (c *call) sumFile(ref record.Ref, listed *record.Attr) (sum record.Sum, changed bool, _ error) {
	h, err := c.file(&ref)
	if err != nil {
		return sum, false, err
	}
	defer h.release()
	err = c.withBuffer(listed.Size, func(buf []byte) (err error) {
		changed, err = c.withFile(h, listed.Stamp(), func(f *reading) error {
			data, err := readUpTo(f, buf, 0)
			sum = sha256.Sum256(data)
			return err
		})
		return err
	})
	return sum, changed, err
}
