package filter

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// A pattern is matched byte by byte, as rsync does it. A regular expression
// matches characters, so both it and the names are given a character for each byte.
type pattern struct {
	*regexp.Regexp
	onlyFolders bool
	lastElement bool // it cannot match a slash, so the rest of a name need not be looked at
	slashBefore bool // "**/x" matches x at the top too
	slashAfter  bool // "x/***" matches the folder x too
}

func compile(text string) (p pattern, err error) {
	if text == "" {
		return p, errors.New("is empty")
	}
	if len(text) > 1 {
		text, p.onlyFolders = strings.CutSuffix(text, "/")
	}
	p.lastElement = !strings.Contains(text, "/") && !strings.Contains(text, "**")
	p.slashBefore = strings.HasPrefix(text, "**")
	p.slashAfter = strings.HasSuffix(text, "***")
	start := "(?:^|/)"
	if rest, anchored := strings.CutPrefix(text, "/"); anchored || p.lastElement {
		start, text = "^", rest
	}
	body := regexp.QuoteMeta(widen(text))
	if strings.ContainsAny(text, "*?[") {
		if body, err = translate(text); err != nil {
			return p, err
		}
	}
	if p.Regexp, err = regexp.Compile("(?s)" + start + body + "$"); err != nil {
		return p, errors.New("is too long")
	}
	return p, nil
}

func (p *pattern) matches(name string, isDir bool) bool {
	if p.onlyFolders && !isDir {
		return false
	}
	if p.lastElement {
		name = name[strings.LastIndexByte(name, '/')+1:]
	}
	if p.slashBefore {
		name = "/" + name
	}
	if p.slashAfter && isDir {
		name += "/"
	}
	return p.MatchString(widen(name))
}

// widen returns a character for each byte of s.
func widen(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r >= 0x80 }) {
		return s
	}
	runes := make([]rune, len(s))
	for i := range runes {
		runes[i] = rune(s[i])
	}
	return string(runes)
}

func literal(b byte) string { return fmt.Sprintf(`\x%02x`, b) }

// translate turns wildcards into a regular expression.
func translate(text string) (string, error) {
	var out strings.Builder
	for text != "" {
		piece, rest := literal(text[0]), text[1:]
		switch {
		case strings.HasPrefix(text, "**"):
			piece, rest = ".*", strings.TrimLeft(text, "*")
		case text[0] == '*':
			piece = "[^/]*"
		case text[0] == '?':
			piece = "[^/]"
		case text[0] == '[':
			var err error
			if piece, rest, err = translateClass(rest); err != nil {
				return "", err
			}
		case text == `\`:
			return "", errors.New("ends in a backslash; folders are separated by /")
		case text[0] == '\\':
			piece, rest = literal(text[1]), text[2:]
		}
		out.WriteString(piece)
		text = rest
	}
	return out.String(), nil
}

var errOpenClass = errors.New(`has a [ without a ]; write \[ for the character itself`)

// translateClass translates what follows a "[". No class matches a slash.
func translateClass(text string) (class, rest string, _ error) {
	negated := strings.HasPrefix(text, "!") || strings.HasPrefix(text, "^")
	if negated {
		text = text[1:]
	}
	var in [256]bool
	for first := true; first || !strings.HasPrefix(text, "]"); first = false {
		var err error
		if text, err = addMembers(&in, text); err != nil {
			return "", "", err
		}
	}
	class = `\x{100}` // which no name has, so that the class is never empty
	for b, member := range in {
		if member != negated && b != '/' {
			class += literal(byte(b))
		}
	}
	return "[" + class + "]", text[1:], nil
}

var namedClass = regexp.MustCompile(`^\[:[a-z]*:\]`)

// addMembers takes one character, range or named class from the start of text.
func addMembers(in *[256]bool, text string) (rest string, _ error) {
	if name := namedClass.FindString(text); name != "" {
		named, err := regexp.Compile("[" + name + "]")
		if err != nil {
			return "", fmt.Errorf("has the class %s, which is not known", name)
		}
		for b := range 0x80 {
			in[b] = in[b] || named.Match([]byte{byte(b)})
		}
		return text[len(name):], nil
	}
	low, text, err := classByte(text)
	high := low
	if err == nil && strings.HasPrefix(text, "-") && !strings.HasPrefix(text, "-]") {
		high, text, err = classByte(text[1:])
	}
	in[low] = true
	for b := int(low); b <= int(high); b++ {
		in[b] = true
	}
	return text, err
}

func classByte(text string) (b byte, rest string, _ error) {
	text = strings.TrimPrefix(text, `\`)
	if text == "" {
		return 0, "", errOpenClass
	}
	return text[0], text[1:], nil
}
