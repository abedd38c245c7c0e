package rsync

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
)

// maxLookups is how many operands are looked up at once.
const maxLookups = 256

// An item is one source: a folder, and the names below it that the copy keeps.
type item struct {
	base     string
	names    []string // none for the contents of base
	contents bool     // it was written with a slash or a dot at its end
	withBase bool     // the destination is to have the attributes of base, as after "./" with -R
}

func (it *item) path(n int) string {
	if n == 0 {
		return it.base
	}
	return mirror.Join(it.base, strings.Join(it.names[:n], "/"))
}

func namesContents(path string) bool {
	last := path[strings.LastIndexByte(path, '/')+1:]
	return last == "" || last == "." || last == ".."
}

// parseItem splits a source's path where the part that is kept begins.
func parseItem(text string, relative bool) (item, error) {
	it := item{contents: namesContents(text)}
	var kept string
	switch before, after, marked := strings.Cut(text, "/./"); {
	case !relative && it.contents:
		it.base = text
	case !relative:
		it.base, kept = path.Split(text)
	case marked:
		it.base, kept = before+"/", after
	case strings.HasPrefix(text, "/"):
		it.base, kept = "/", text
	default:
		kept = text
	}
	it.names = elements(kept)
	it.withBase = strings.HasPrefix(kept, "./")
	if slices.Contains(it.names, "..") {
		return it, fatalf(exitUsage, "%s: with -R, a path that is kept cannot have \"..\"; put /./ after it", text)
	}
	return it, nil
}

// items returns the sources as they were typed or listed.
func (r *run) items() (items []item, _ error) {
	if !r.Listed {
		for _, o := range r.Sources {
			if o.Host != "" && strings.HasPrefix(o.Path, "~") && !strings.Contains(o.Path, "/") {
				return nil, fatalf(exitUsage, "%s:%s has a name that only the host knows; add a slash, or give the full path", o.Host, o.Path)
			}
			it, err := parseItem(o.Path, r.Relative)
			if err != nil {
				return nil, err
			}
			items = append(items, it)
		}
		return items, nil
	}
	for _, name := range r.Names {
		it, err := parseItem(confine(name), r.Relative)
		if err != nil {
			return nil, err
		}
		it.base = mirror.Join(r.Sources[0].Path, it.base)
		items = append(items, it)
	}
	return items, nil
}

// confine keeps a listed name below its folder, and keeps its dots.
func confine(name string) string {
	var kept []string
	for element := range strings.SplitSeq(strings.TrimLeft(name, "/"), "/") {
		if element != ".." {
			kept = append(kept, element)
			continue
		}
		for len(kept) > 0 && namesContents(kept[len(kept)-1]) {
			kept = kept[:len(kept)-1]
		}
		kept = kept[:max(0, len(kept)-1)]
	}
	return cmp.Or(strings.Join(kept, "/"), ".")
}

// A choice is what the sources put in the destination.
type choice struct {
	top   *mirror.Node
	count int // of the names that were put, twice if two sources give one

	// The last of those.
	last     *mirror.Node
	lastName string
}

// choose connects to the sources' side if it is remote, and looks them up.
func (r *run) choose(ctx context.Context) (*choice, error) {
	items, err := r.items()
	if err != nil {
		return nil, err
	}
	r.job.Source = local.Source{}
	if r.Sources[0].Remote && len(items) > 0 {
		if items, err = r.reachSources(ctx, items); err != nil {
			return nil, err
		}
	}
	found := r.lookUp(ctx, items)
	c := &choice{top: new(mirror.Node)}
	for _, it := range items {
		if err := r.put(c, &it, found); errors.Is(err, session.ErrAway) || ctx.Err() != nil {
			return nil, err
		} else if err != nil {
			r.job.Incomplete = true
			r.report.failure(&mirror.Failure{Path: r.job.Source.Show(it.path(len(it.names))), Err: mirror.Cause(err)})
		}
	}
	return c, nil
}

// A lookup is a question about a path of the source.
type lookup struct {
	path   string
	follow bool
}

type answer struct {
	mirror.File
	err error
}

// lookupOf is about the first n names of an item. The folders on the way are always followed.
func (r *run) lookupOf(it *item, n int) lookup {
	q := lookup{it.path(n), n < len(it.names) || it.contents || r.Follow}
	if q.path == "" && !r.job.Source.Far() {
		q.path = "."
	}
	return q
}

// first is the number of names in the first of an item's paths that is copied.
func (it *item) first() int {
	if it.withBase {
		return 0
	}
	return min(1, len(it.names))
}

// lookUp asks all that put needs, and each question once.
func (r *run) lookUp(ctx context.Context, items []item) map[lookup]*answer {
	found := map[lookup]*answer{}
	var g errgroup.Group
	g.SetLimit(maxLookups)
	for _, it := range items {
		for n := it.first(); n <= len(it.names); n++ {
			q := r.lookupOf(&it, n)
			if found[q] != nil {
				continue
			}
			a := new(answer)
			found[q] = a
			if q.path == "" { // only a server has that path
				a.File = r.servedRoot()
				continue
			}
			g.Go(func() error {
				a.File, a.err = r.job.Source.Stat(ctx, q.path, q.follow)
				return nil
			})
		}
	}
	_ = g.Wait() // the failures are in the answers
	return found
}

var errNotFolder = errors.New("not a folder")

// put adds an item to the choice, with the folders on the way to it.
func (r *run) put(c *choice, it *item, found map[lookup]*answer) error {
	for n := it.first(); n <= len(it.names); n++ {
		if err := found[r.lookupOf(it, n)].err; err != nil {
			return err
		}
	}
	src, name := found[r.lookupOf(it, len(it.names))].File, strings.Join(it.names, "/")
	switch {
	case it.contents && !src.Mode.IsDir():
		return errNotFolder
	case src.Mode.IsDir() && !r.Recursive && !r.Listed:
		r.report.notice("skipping directory %s", cmp.Or(name, "."))
		return nil
	case name != "" && r.Filter.Excludes(name, src.Mode.IsDir()):
		return nil
	}
	for n := it.first(); n <= len(it.names); n++ {
		c.last = c.top.Put(it.names[:n], found[r.lookupOf(it, n)].File)
		c.lastName = name
		c.count++
	}
	if src.Mode.IsDir() && (r.Recursive || it.contents) && !slices.Contains(c.last.Fill, src.Path) {
		c.last.Fill = append(c.last.Fill, src.Path)
	}
	return nil
}
