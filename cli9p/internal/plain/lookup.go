package plain

import (
	"context"
	"slices"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func (r *Remote) lookup(ctx context.Context, l *record.Lookup) error {
	dir, err := r.folder(ctx, l.Dir)
	if err != nil {
		return err
	}
	defer r.free(dir.fid)
	if l.Reply.Dir, l.Reply.File, l.Reply.Page = dir.Attr, nil, nil; l.Name != "" {
		l.Reply.File, err = r.entry(ctx, dir.fid, l.Name)
	}
	return err
}

func (r *Remote) list(ctx context.Context, l *record.List) error {
	dir, err := r.folder(ctx, l.Dir)
	if err != nil {
		return err
	}
	defer r.free(dir.fid)
	names, next, err := r.names(ctx, dir, l.Cookie)
	if err != nil {
		return err
	}
	entries := make([]record.Entry, len(names))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(4 * width)
	for i, name := range names {
		g.Go(func() error {
			a, err := r.entry(ctx, dir.fid, name)
			if a != nil {
				entries[i] = record.Entry{Name: name, Attr: *a}
			}
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	entries = slices.DeleteFunc(entries, func(e record.Entry) bool { return e.Name == "" }) // removed meanwhile
	l.Reply.Dir, l.Reply.Page = dir.Attr, record.Page{Entries: entries, Next: next}
	if l.Cookie == 0 && next == 0 && l.Have == record.Digest(entries) {
		l.Reply.Page = record.Page{Same: true}
	}
	return nil
}

// names reads a page of a folder. The cookie that it returns is zero after the last.
func (r *Remote) names(ctx context.Context, dir node, cookie uint64) (names []string, next uint64, err error) {
	fid, err := r.open(ctx, dir, p9.ReadOnly)
	if err != nil {
		return nil, 0, err
	}
	defer r.free(fid)
	for {
		reply, err := ask[*lbfsproto.Rreaddir](ctx, r, &lbfsproto.Treaddir{Fid: fid, Offset: cookie, Count: uint32(min(r.ioSize(), 64<<10))})
		if err != nil || len(reply.Entries) == 0 {
			return names, 0, err
		}
		if reply.Entries[len(reply.Entries)-1].Offset == cookie {
			return nil, 0, &record.Error{Errno: linux.EPROTO, Text: "the server's listing does not advance"}
		}
		for _, e := range reply.Entries {
			if e.Name != "." && e.Name != ".." {
				if len(names) == record.MaxEntries {
					return names, cookie, nil
				}
				names = append(names, e.Name)
			}
			cookie = e.Offset
		}
	}
}

func (r *Remote) stat(ctx context.Context, s *record.Stat) error {
	f, err := r.hold(ctx, s.File)
	if err != nil {
		return err
	}
	defer r.release(f)
	// Only an open tells what is allowed.
	if s.Write && f.Mode.IsRegular() {
		err = r.try(ctx, f, s.File.Path, p9.WriteOnly)
	}
	if err == nil && s.Read && f.reader == lbfsproto.NoFid && (f.Mode.IsRegular() || f.Mode.IsDir()) {
		err = r.try(ctx, f, s.File.Path, p9.ReadOnly)
	}
	if s.Reply = f.Attr; err == nil && s.File.Pin != 0 {
		s.Reply, err = r.present(ctx, f, s.File.Path)
	}
	return err
}

func (r *Remote) try(ctx context.Context, f *file, path string, flags p9.OpenFlags) error {
	fid, err := r.reopen(ctx, f, path, flags)
	r.free(fid)
	return err
}

// reopen returns a new fid on which a held file is open.
func (r *Remote) reopen(ctx context.Context, f *file, path string, flags p9.OpenFlags) (lbfsproto.Fid, error) {
	n, err := r.refind(ctx, f, path)
	if err != nil {
		return lbfsproto.NoFid, err
	}
	defer r.free(n.fid)
	return r.open(ctx, n, flags)
}

func (r *Remote) statFS(ctx context.Context, s *record.StatFS) error {
	n, err := r.resolve(ctx, s.File)
	if err != nil {
		return err
	}
	defer r.free(n.fid)
	reply, err := ask[*lbfsproto.Rstatfs](ctx, r, &lbfsproto.Tstatfs{Fid: n.fid})
	if err == nil {
		s.Reply = reply.Stat
	}
	return err
}
