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

// ListLike is List, but takes from like the files that have the same mode, size and time on the server.
func ListLike(ctx context.Context, s *session.Session, dir string, like []record.Entry) (entries []record.Entry, _ error) {
	if len(dir) > maxPath {
		return nil, linux.ENAMETOOLONG
	}
	like = slices.DeleteFunc(slices.Clone(like), func(e record.Entry) bool { return !e.Attr.Mode.IsRegular() })
	seen := map[uint64]bool{0: true}
	for cookie := uint64(0); ; like = nil {
		page, err := listPage(ctx, s, dir, cookie, like)
		if err != nil {
			return nil, err
		}
		for _, e := range page.Entries {
			if e.Name == "" || e.Name == "." || e.Name == ".." || strings.ContainsAny(e.Name, "/\x00") {
				return nil, refusal(linux.EPROTO, "the server lists %q, which cannot be a name", e.Name)
			}
		}
		entries, cookie = append(entries, page.Entries...), page.Next
		switch {
		case cookie == 0:
			slices.SortStableFunc(entries, func(a, b record.Entry) int { return cmp.Compare(a.Name, b.Name) })
			return slices.CompactFunc(entries, func(a, b record.Entry) bool { return a.Name == b.Name }), nil
		case seen[cookie] || len(entries)+len(seen) > maxEntries:
			return nil, refusal(linux.EPROTO, "the server's listing does not end, or has more than %d entries", maxEntries)
		}
		seen[cookie] = true
	}
}

func listPage(ctx context.Context, s *session.Session, dir string, cookie uint64, like []record.Entry) (record.Page, error) {
	if len(like) == 0 || len(like) > record.MaxEntries || !s.Extended() {
		r := &record.List{Dir: record.Ref{Path: dir}, Cookie: cookie}
		err := s.Call(ctx, lbfsproto.Urgent, r)
		return r.Reply.Page, err
	}
	r := &record.Compare{Dir: record.Ref{Path: dir}, Buckets: record.Buckets(like, 1+len(like)/bucketSize)}
	err := s.Call(ctx, lbfsproto.Urgent, r)
	for _, e := range like {
		if r.Omits(e) {
			r.Reply.Entries = append(r.Reply.Entries, e)
		}
	}
	return r.Reply.Page, err
}
