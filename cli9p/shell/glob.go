package shell

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/errgroup"
)

// An entry is a name in a folder of either end.
type entry struct {
	name string
	mode fs.FileMode
}

func (s *Shell) list(ctx context.Context, dir string, local bool) (entries []entry, _ error) {
	if local {
		found, err := os.ReadDir(s.local(dir))
		for _, e := range found {
			entries = append(entries, entry{e.Name(), e.Type()})
		}
		return entries, err
	}
	found, err := s.Client.ReadDir(ctx, s.remote(dir))
	for _, e := range found {
		entries = append(entries, entry{e.Name, e.Mode})
	}
	return entries, err
}

// isFolder follows a symbolic link.
func (s *Shell) isFolder(ctx context.Context, dir string, e entry, local bool) bool {
	if e.mode&fs.ModeSymlink == 0 {
		return e.mode.IsDir()
	} else if local {
		info, err := os.Stat(s.local(dir + e.name))
		return err == nil && info.IsDir()
	}
	info, err := s.Client.Stat(ctx, s.remote(dir+e.name))
	return err == nil && info.Mode.IsDir()
}

// operands returns the indexes of the words that are neither the verb nor flags.
func operands(words []word) (at []int) {
	flags := true
	for i := 1; i < len(words); i++ {
		if text := words[i].text; flags && len(text) > 1 && text[0] == '-' {
			flags = text != "--"
		} else {
			at = append(at, i)
		}
	}
	return at
}

// isLocal reports whether an operand names a local file. The last of a copy is its destination.
func isLocal(verb string, destination bool) bool {
	return verb == "lcd" || verb == "get" && destination || verb == "put" && !destination
}

// fromHome returns the part of a local word that names the home folder, and its length in the word.
func fromHome(w word, local bool) (home string, n int) {
	if local && w.home && (w.text == "~" || strings.HasPrefix(w.text, "~/")) {
		if home, err := os.UserHomeDir(); err == nil {
			return home, 1
		}
	}
	return "", 0
}

// expand turns words into arguments. A pattern that matches nothing is an error.
func (s *Shell) expand(ctx context.Context, words []word) (args []string, _ error) {
	verb, at := words[0].text, operands(words)
	if (verb == "get" || verb == "put") && len(at) == 1 {
		words, at = append(words, word{text: "."}), append(at, len(words))
	}
	for i, w := range words {
		if len(at) == 0 || at[0] != i {
			args = append(args, w.text)
			continue
		}
		at = at[1:]
		destination := len(at) == 0 && (verb == "get" || verb == "put" || verb == "mv" || verb == "cp")
		local := isLocal(verb, destination)
		home, n := fromHome(w, local)
		if !w.glob {
			args = append(args, home+w.text[n:])
			continue
		}
		matches, err := s.glob(ctx, home, w.pattern[n:], local)
		switch {
		case err != nil:
			return nil, fmt.Errorf("%s: %w", w.text, err)
		case len(matches) == 0:
			return nil, fmt.Errorf("%s matches nothing", w.text)
		case len(matches) > 1 && destination:
			return nil, fmt.Errorf("%s matches %d names, and cannot be the destination", w.text, len(matches))
		}
		for _, m := range matches {
			if strings.HasPrefix(m, "-") {
				m = "./" + m
			}
			args = append(args, m)
		}
	}
	return args, nil
}

// glob returns the names that match, each with prefix before it.
func (s *Shell) glob(ctx context.Context, prefix, pattern string, local bool) ([]string, error) {
	matches := []string{prefix}
	parts := strings.Split(pattern, "/")
	for i, part := range parts {
		slash := ""
		if i < len(parts)-1 {
			slash = "/"
		}
		if _, err := path.Match(part, ""); err != nil {
			return nil, err
		}
		found := make([][]string, len(matches))
		g, ctx := errgroup.WithContext(ctx)
		g.SetLimit(64)
		for k, dir := range matches {
			g.Go(func() (err error) {
				found[k], err = s.match(ctx, dir, part, slash, local)
				return err
			})
		}
		if err := g.Wait(); err != nil {
			return nil, err
		}
		matches = nil
		for _, names := range found {
			matches = append(matches, names...)
		}
	}
	return matches, nil
}

// match returns the entries of dir that match. With a slash, they must be folders.
func (s *Shell) match(ctx context.Context, dir, pattern, slash string, local bool) (names []string, _ error) {
	// A folder that is named outright need not have a parent that can be listed.
	if pattern == "" || pattern == "." || pattern == ".." || slash != "" && !strings.ContainsAny(pattern, `*?[\`) {
		return []string{dir + pattern + slash}, nil
	}
	entries, err := s.list(ctx, dir, local)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, linux.ENOTDIR) {
		return nil, nil
	}
	for _, e := range entries {
		if ok, _ := path.Match(pattern, e.name); ok && (e.name[0] != '.' || pattern[0] == '.') && (slash == "" || s.isFolder(ctx, dir, e, local)) {
			names = append(names, dir+e.name+slash)
		}
	}
	return names, err
}
