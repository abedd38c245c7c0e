// Package filter decides which names rsync's include and exclude rules leave out.
package filter

import (
	"fmt"
	"strings"
)

// A List is rules, of which the first that matches a name decides. The zero value excludes nothing.
type List struct{ rules []rule }

type rule struct {
	include bool
	pattern pattern
}

// Add adds the value of --include or --exclude. That may start with "+ " or
// "- ", which overrides the option, and "!" takes back all rules so far.
func (l *List) Add(text string, include bool) error {
	switch {
	case text == "":
		return nil
	case text == "!":
		l.rules = nil
		return nil
	case strings.HasPrefix(text, "+ "), strings.HasPrefix(text, "- "):
		return l.AddRule(text)
	}
	return l.add(text, include)
}

// AddRule adds the value of --filter.
func (l *List) AddRule(text string) error {
	kind, pattern := text, ""
	if i := strings.IndexAny(text, " _"); i >= 0 {
		kind, pattern = text[:i], text[i+1:]
	}
	switch kind {
	case "+", "include":
		return l.add(pattern, true)
	case "-", "exclude":
		return l.add(pattern, false)
	case "!", "clear":
		if pattern == "" {
			l.rules = nil
			return nil
		}
	}
	return fmt.Errorf("the rule %q is not supported; a rule is `+ PATTERN` or `- PATTERN`", kind)
}

func (l *List) add(text string, include bool) error {
	p, err := compile(text)
	if err != nil {
		return fmt.Errorf("the pattern %q %w", text, err)
	}
	l.rules = append(l.rules, rule{include, p})
	return nil
}

// IsEmpty reports whether there are no rules.
func (l *List) IsEmpty() bool { return len(l.rules) == 0 }

// Excludes reports whether a file is left out. name is its path from the top of the copy.
func (l *List) Excludes(name string, isDir bool) bool {
	for i := range l.rules {
		if l.rules[i].pattern.matches(name, isDir) {
			return !l.rules[i].include
		}
	}
	return false
}
