package rsync

import (
	"context"
	"path"
	"slices"
	"strings"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
)

// reachSources connects to the deepest folder that holds all items, and returns
// them with their paths in it and their wildcards expanded.
func (r *run) reachSources(ctx context.Context, items []item) ([]item, error) {
	host, dir := r.Sources[0].Host, ""
	if host == "" {
		for i := range items {
			items[i].base = files.Clean(items[i].base)
		}
	} else {
		var err error
		if dir, err = r.rebase(items); err != nil {
			return nil, err
		}
	}
	tree, err := r.connect(ctx, host, dir)
	if reason, ok := refusalIn(err); ok {
		return nil, fatalf(exitPartial, "%s:%s: %s", host, dir, reason)
	} else if err != nil {
		return nil, err
	}
	r.job.Source = tree
	if host != "" {
		r.job.Source = r.newHostSource(ctx, host, tree)
	}
	if r.Listed {
		return items, nil
	}
	var all []item
	for _, it := range items {
		all = append(all, r.expand(ctx, it)...)
	}
	return all, nil
}

// rebase returns the host's folder that holds all items, and makes their bases start there.
func (r *run) rebase(items []item) (dir string, _ error) {
	paths := make([]hostPath, len(items))
	for i, it := range items {
		if it.base == "" && len(it.names) > 0 && it.names[0] == "~" {
			return "", fatalf(exitUsage, "with -R, only the host knows the path of ~; write ~/./ or the full path")
		}
		paths[i] = parseHostPath(it.base)
	}
	common := len(paths[0].names)
	for _, p := range paths {
		n := 0
		for n < min(common, len(p.names)) && p.names[n] == paths[0].names[n] && (r.Listed || !hasWildcard(p.names[n])) {
			n++
		}
		common = n
	}
	for i, p := range paths {
		if p.absolute != paths[0].absolute || p.fixed > common {
			return "", fatalf(exitUsage, "the remote sources must start alike: all with a slash, or all in one home folder")
		}
		dir, items[i].base = p.cut(common)
	}
	return dir, nil
}

func hasWildcard(name string) bool { return strings.ContainsAny(name, "*?[") }

// expand does for an item what the host's shell would do for rsync. A pattern that matches nothing stands for itself.
func (r *run) expand(ctx context.Context, it item) []item {
	base := elements(it.base)
	pattern := slices.Concat(base, it.names)
	if !slices.ContainsFunc(pattern, hasWildcard) {
		return []item{it}
	}
	var items []item
	for _, match := range r.glob(ctx, "", pattern) {
		names := strings.Split(match, "/")
		if it.contents {
			if f, err := r.job.Source.Stat(ctx, match, true); err != nil || !f.Mode.IsDir() {
				continue
			}
		}
		found := it
		found.base = strings.Join(names[:len(base)], "/")
		found.names = names[len(base):]
		items = append(items, found)
	}
	if len(items) == 0 {
		return []item{it}
	}
	return items
}

// glob returns the paths below dir that match a pattern's elements.
func (r *run) glob(ctx context.Context, dir string, pattern []string) (matches []string) {
	if len(pattern) == 0 {
		return []string{dir}
	}
	folder, err := r.job.Source.Stat(ctx, dir, true)
	if err != nil || !folder.Mode.IsDir() {
		return nil
	}
	entries, err := r.job.Source.List(ctx, folder.Path, nil)
	if err != nil { // a match may be missing, and so must not be deleted
		r.job.Incomplete = true
		r.report.failure(&mirror.Failure{Path: r.job.Source.Show(dir), Err: err})
	}
	for _, e := range entries {
		fits, _ := path.Match(strings.ReplaceAll(pattern[0], "[!", "[^"), e.Name) // a bad pattern matches nothing
		if fits && (e.Name[0] != '.' || pattern[0][0] == '.') {
			matches = append(matches, r.glob(ctx, mirror.Join(dir, e.Name), pattern[1:])...)
		}
	}
	return matches
}
