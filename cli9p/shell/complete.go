package shell

import (
	"context"
	"path"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// completionTimeout bounds the wait for a listing, during which no key is read.
const completionTimeout = 3 * time.Second

// complete extends the last word of line. If that gets no further, it returns the choices.
func (s *Shell) complete(ctx context.Context, line string) (longer string, choices []string) {
	ctx, cancel := context.WithTimeout(ctx, completionTimeout)
	defer cancel()
	words, _ := split(line) // a quote may still be open
	if n := len(words); n == 0 || words[n-1].end < len(line) {
		words = append(words, word{start: len(line)})
	}
	last := words[len(words)-1]
	dir, begun := path.Split(last.text)
	typedDir := quote(dir)
	if len(words) == 1 || words[0].text == "help" {
		choices = slices.Sorted(slices.Values(slices.Concat(builtins, s.Verbs)))
		choices = slices.DeleteFunc(choices, func(verb string) bool { return !strings.HasPrefix(verb, last.text) })
	} else {
		verb := words[0].text
		local := isLocal(verb, len(operands(words)) > 1)
		if home, n := fromHome(last, local); n > 0 && dir != "" {
			typedDir, dir = "~"+quote(dir[n:]), home+dir[n:]
		}
		choices = s.namesLike(ctx, dir, begun, local, verb == "cd" || verb == "lcd")
	}
	if len(choices) == 0 {
		return line, nil
	}
	common := commonPrefix(choices)
	if len(choices) > 1 && len(common) <= len(begun) {
		return line, choices
	}
	if dir == "" && strings.HasPrefix(common, "-") {
		typedDir = "./"
	}
	if longer = line[:last.start] + typedDir + quote(common); len(choices) == 1 && !strings.HasSuffix(common, "/") {
		longer += " "
	}
	return longer, nil
}

// namesLike returns the names in dir that start with begun. Those of folders end in a slash.
func (s *Shell) namesLike(ctx context.Context, dir, begun string, local, onlyFolders bool) (names []string) {
	entries, _ := s.list(ctx, dir, local) // what cannot be listed offers nothing
	for _, e := range entries {
		switch {
		case !strings.HasPrefix(e.name, begun) || begun == "" && e.name[0] == '.':
		case s.isFolder(ctx, dir, e, local):
			names = append(names, e.name+"/")
		case !onlyFolders:
			names = append(names, e.name)
		}
	}
	return names
}

// commonPrefix does not end inside a character.
func commonPrefix(names []string) string {
	first, n := names[0], len(names[0])
	for _, name := range names[1:] {
		for !strings.HasPrefix(name, first[:n]) {
			n--
		}
	}
	for n > 0 && n < len(first) && !utf8.RuneStart(first[n]) {
		n--
	}
	return first[:n]
}
