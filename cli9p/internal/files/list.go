package files

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// bucketSize is how many files share a digest. One costs a third of an entry.
const bucketSize = 8

// List returns a folder's entries, sorted. Each name is one harmless element, whatever the server sent.
func List(ctx context.Context, s *session.Session, dir string) ([]record.Entry, error) {
	return ListLike(ctx, s, dir, nil)
}

// ListLike is List, but takes from like the files that have the same mode, size
// and time on the server. Those have no ID. From revision 2 they have their true
// owner, NLink and HasXattrs.
func ListLike(ctx context.Context, s *session.Session, dir string, like []record.Entry) ([]record.Entry, error) {
	first, err := listPage(ctx, s, dir, 0, regularOnly(like))
	if err != nil {
		return nil, err
	}
	return ListRest(ctx, s, dir, first)
}

// ListRest is List for a folder whose first page has arrived.
func ListRest(ctx context.Context, s *session.Session, dir string, page record.Page) (entries []record.Entry, err error) {
	if len(dir) > maxPath {
		return nil, linux.ENAMETOOLONG
	}
	seen := map[uint64]bool{}
	for {
		entries = append(entries, page.Entries...)
		switch {
		case page.Next == 0:
			return tidy(entries)
		case seen[page.Next] || len(entries)+len(seen) >= maxEntries:
			return nil, refusal(linux.EPROTO, "the server's listing does not end, or has more than %d entries", maxEntries)
		}
		seen[page.Next] = true
		if page, err = listPage(ctx, s, dir, page.Next, nil); err != nil {
			return nil, err
		}
	}
}

func regularOnly(entries []record.Entry) []record.Entry {
	return slices.DeleteFunc(slices.Clone(entries), func(e record.Entry) bool { return !e.Attr.Mode.IsRegular() })
}

// tidy checks the names of a listing and sorts it. Of two entries with one name, the first stays.
func tidy(entries []record.Entry) ([]record.Entry, error) {
	for _, e := range entries {
		if e.Name == "" || e.Name == "." || e.Name == ".." || strings.ContainsAny(e.Name, "/\x00") {
			return nil, refusal(linux.EPROTO, "the server lists %q, which cannot be a name", e.Name)
		}
	}
	slices.SortStableFunc(entries, func(a, b record.Entry) int { return cmp.Compare(a.Name, b.Name) })
	return slices.CompactFunc(entries, func(a, b record.Entry) bool { return a.Name == b.Name }), nil
}

func listPage(ctx context.Context, s *session.Session, dir string, cookie uint64, like []record.Entry) (record.Page, error) {
	thorough := s.Revision() >= 2
	most := record.MaxEntries
	if thorough {
		most = record.MaxList
	}
	if len(like) == 0 || len(like) > most || !s.Extended() {
		r := &record.List{Dir: record.Ref{Path: dir}, Cookie: cookie}
		err := s.Call(ctx, lbfsproto.Urgent, r)
		return r.Reply.Page, err
	}
	r := &record.Compare{Dir: record.Ref{Path: dir}, Buckets: record.Buckets(like, 1+len(like)/bucketSize), Thorough: thorough}
	err := s.Call(ctx, lbfsproto.Urgent, r)
	return record.Page{Entries: withOmitted(r, like), Next: r.Reply.Next}, err
}

// withOmitted returns the entries of a reply, and after them those of like that it may have left out.
func withOmitted(r *record.Compare, like []record.Entry) []record.Entry {
	entries := r.Reply.Entries
	for _, e := range like {
		if r.Omits(e) {
			a := r.Reply.Usual
			a.NLink = 1
			a.Mode = e.Attr.Mode
			a.Size = e.Attr.Size
			a.MTime = e.Attr.MTime
			entries = append(entries, record.Entry{Name: e.Name, Attr: a})
		}
	}
	return entries
}

// ListCopy is ListLike for a folder whose regular files are exactly those of like.
// It also returns the sum of their contents, as record.Compare has that. For any other
// folder the sum is nil, and next to nothing has been sent. It needs revision 2.
func ListCopy(ctx context.Context, s *session.Session, dir string, like []record.Entry) ([]record.Entry, *record.Sum, error) {
	r := &record.Compare{Dir: record.Ref{Path: dir}, Buckets: record.Buckets(like, 1), Thorough: true, Contents: true}
	if err := s.Call(ctx, lbfsproto.Urgent, r); err != nil || r.Reply.Sum == nil {
		return nil, nil, err
	}
	entries, err := tidy(withOmitted(r, like))
	return entries, r.Reply.Sum, err
}
