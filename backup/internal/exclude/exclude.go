// Package exclude has the patterns that leave files out of a save.
package exclude

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 4 << 20

// A List is patterns in order. The last that matches decides. The zero List excludes nothing.
type List struct{ patterns []pattern }

type pattern struct {
	parts       []string // to match against all names of an absolute path
	foldersOnly bool
	keep        bool // it started with "!"
}

// Add adds a pattern:
//
//	*.o  build/tmp   that name, or those names, at any depth
//	cache/           only folders
//	/var/log  ~/x    from the root, or from the home folder
//	./out  ../out    from the working folder
//	a/**/b           any number of names between
//	!keep.o          is saved, although an earlier pattern matches
func (l *List) Add(text string) error {
	var p pattern
	glob, keep := strings.CutPrefix(text, "!")
	p.keep = keep
	p.foldersOnly = strings.HasSuffix(glob, "/")
	if glob == "" {
		return errors.New("a pattern is empty")
	}
	glob, err := anchor(glob)
	if err != nil {
		return fmt.Errorf("pattern %q: %w", text, err)
	}
	for _, part := range split(path.Clean(glob)) {
		part = negatedClass.ReplaceAllString(part, "$1[^")
		if _, err := path.Match(part, ""); err != nil {
			return fmt.Errorf(`pattern %q is malformed; write \[ for a bracket and \\ for a backslash`, text)
		}
		p.parts = append(p.parts, part)
	}
	if n := len(p.parts); n > 0 && p.parts[n-1] == "**" {
		p.parts = append(p.parts, "*") // what is inside, and not the folder itself
	}
	l.patterns = append(l.patterns, p)
	return nil
}

// negatedClass finds the shell's way to write what package path writes as "[^".
var negatedClass = regexp.MustCompile(`(^|[^\\])\[!`)

var escaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

// anchor makes a pattern absolute.
func anchor(glob string) (string, error) {
	first, rest, _ := strings.Cut(glob, "/")
	switch first {
	case "":
		return glob, nil
	case "~", "$HOME", "${HOME}":
		home, err := os.UserHomeDir()
		return escaper.Replace(home) + "/" + rest, err
	case ".", "..":
		dir, err := os.Getwd()
		return escaper.Replace(dir) + "/" + glob, err
	}
	return "/**/" + glob, nil
}

func split(absolute string) []string {
	return strings.FieldsFunc(absolute, func(r rune) bool { return r == '/' })
}

// AddFile adds a pattern for each line of a file, without the white space
// around it. Empty lines and those that start with # are skipped.
func (l *List) AddFile(file string) error {
	f, err := os.Open(file)
	if err != nil {
		return err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return err
	}
	if len(data) > maxFileSize {
		return fmt.Errorf("%s is over the limit of 4 MiB for a file of patterns", file)
	}
	if err := l.addLines(data); err != nil {
		return fmt.Errorf("%s: %w", file, err)
	}
	return nil
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "")

func (l *List) addLines(data []byte) error {
	data, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil {
		return err
	}
	if bytes.IndexByte(data, 0) >= 0 {
		return errors.New("it is not text, or is UTF-16 without a byte-order mark; save it as UTF-8")
	}
	for i, line := range strings.Split(lineEnds.Replace(string(data)), "\n") {
		text := strings.TrimSpace(line)
		if strings.HasSuffix(text, `\`) && strings.Contains(line, text+" ") {
			text += " "
		}
		if text == "" || text[0] == '#' {
			continue
		}
		if strings.ContainsRune(text, utf8.RuneError) {
			return fmt.Errorf("line %d is not UTF-8; save the file as UTF-8, and write ? for a byte of a name that is not", i+1)
		}
		if err := l.Add(text); err != nil {
			return fmt.Errorf("line %d: %w", i+1, err)
		}
	}
	return nil
}

// Excludes reports whether the file at an absolute path is left out.
func (l *List) Excludes(absolute string, isFolder bool) bool {
	if len(l.patterns) == 0 {
		return false
	}
	names := split(absolute)
	for _, p := range slices.Backward(l.patterns) {
		if (isFolder || !p.foldersOnly) && match(p.parts, names) {
			return !p.keep
		}
	}
	return false
}

// match works from the end, where most patterns fail at once. Only the latest
// "**" is ever retried, so the time is at most the product of the lengths.
func match(parts, names []string) bool {
	p := len(parts) - 1
	n := len(names) - 1
	retryPart := -1
	retryName := 0
	for n >= 0 {
		switch {
		case p >= 0 && parts[p] == "**":
			retryPart = p
			retryName = n
			p--
		case p >= 0 && matchName(parts[p], names[n]):
			p--
			n--
		case retryPart >= 0:
			retryName--
			p = retryPart - 1
			n = retryName
		default:
			return false
		}
	}
	return !slices.ContainsFunc(parts[:p+1], func(part string) bool { return part != "**" })
}

func matchName(part, name string) bool {
	ok, _ := path.Match(part, name) // Add has checked the part
	return ok
}
