package keys

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// An Entry is one line of an authorized-keys file:
//
//	KEY [name=NAME] [subtree=PATH] [read-only] [# comment]
//
// A line may also have addr=ADDR, which is passed over, so that a backup
// group's file (see [ParseGroup]) admits its members.
type Entry struct {
	Name     string // for logs
	Subtree  string // clean and relative to the export; empty is all of it
	ReadOnly bool
}

// SameAccess reports whether two entries allow the same.
func (e Entry) SameAccess(f Entry) bool { return e.Subtree == f.Subtree && e.ReadOnly == f.ReadOnly }

var (
	keyText = regexp.MustCompile(prefix + `[\w-]{43}`)
	// swallowedOption finds a limit that a slip has made part of a value.
	swallowedOption = regexp.MustCompile(`(?i).subtree=|([,; ]|^name=|^addr=)read.?only$|[,;]read.?only`)
)

// ParseAuthorized returns the keys that an authorized-keys file admits, and an
// error for each malformed line. A mistake never widens access: every key on a
// malformed line is left out, whatever other lines say of it. A malformed line
// without a key may be the rest of the line before, so that one is left out.
func ParseAuthorized(data []byte) (map[Public]Entry, []error) {
	var (
		entries  = map[Public]Entry{}
		barred   []Public
		problems []error
		last     Public
		lastLine int // where last stands; 0 if it is already barred
	)
	for i, line := range strings.Split(string(decodeText(data)), "\n") {
		words, err := splitWords(line)
		if err == nil && len(words) == 0 {
			continue
		}
		var key Public
		var entry Entry
		if err == nil {
			key, entry, err = parseEntry(words)
		}
		if old, twice := entries[key]; err == nil && twice && !old.SameAccess(entry) {
			err = errors.New("the key is listed before with other options; keep one line")
		}
		if err == nil {
			entries[key], last, lastLine = entry, key, i+1
			continue
		}
		for _, text := range keyText.FindAllString(line, -1) {
			if key, err := ParsePublic(text); err == nil {
				barred = append(barred, key)
			}
		}
		if lastLine != 0 && !strings.Contains(line, prefix) {
			barred = append(barred, last)
			err = fmt.Errorf("%w (it may belong to line %d, whose key is refused until this is mended)", err, lastLine)
		}
		lastLine = 0
		problems = append(problems, fmt.Errorf("line %d: %w", i+1, err))
	}
	for _, key := range barred {
		delete(entries, key)
	}
	return entries, problems
}

func parseEntry(words []string) (Public, Entry, error) {
	key, err := ParsePublic(words[0])
	if err != nil {
		return Public{}, Entry{}, err
	}
	var entry Entry
	seen := map[string]bool{}
	for _, word := range words[1:] {
		option, value, _ := strings.Cut(word, "=")
		switch {
		case seen[option]:
			return Public{}, Entry{}, fmt.Errorf("%s is given twice", option)
		case word == "read-only":
			entry.ReadOnly = true
		case option != "name" && option != "subtree" && option != "addr":
			return Public{}, Entry{}, fmt.Errorf("unknown option %.40q; use name=NAME, subtree=PATH or read-only, and start a comment with #", word)
		case value == "":
			return Public{}, Entry{}, fmt.Errorf("%s needs a value, as in %[1]s=VALUE", option)
		case swallowedOption.MatchString(word):
			return Public{}, Entry{}, fmt.Errorf("%.40q seems to hold another option; put a space between options, outside quotes", word)
		case option == "name":
			entry.Name = value
		case option == "addr":
		case slices.Contains(strings.Split(value, "/"), ".."):
			return Public{}, Entry{}, errors.New("a subtree cannot hold ..; give its path from the top of the export")
		default:
			entry.Subtree = path.Clean("/" + value)[1:]
		}
		seen[option] = true
	}
	return key, entry, nil
}

// splitWords splits a line at spaces outside quotes, up to a word that starts with #.
func splitWords(line string) ([]string, error) {
	var words []string
	var word []byte
	var quote rune
	inWord := false
	for i, r := range line + " " {
		switch {
		case r == utf8.RuneError || r == 0:
			return nil, fmt.Errorf("byte %d is not text; save the file as UTF-8", i+1)
		case quote != 0 && r == quote:
			quote = 0
		case quote == 0 && (r == '"' || r == '\''):
			quote, inWord = r, true
		case quote == 0 && r == '#' && !inWord:
			return words, nil
		case quote == 0 && unicode.IsSpace(r):
			if inWord {
				words = append(words, string(word))
			}
			word, inWord = word[:0], false
		default:
			word, inWord = utf8.AppendRune(word, r), true
		}
	}
	if quote != 0 {
		return nil, fmt.Errorf("a %c is not closed", quote)
	}
	return words, nil
}
