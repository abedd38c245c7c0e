package shell

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Escape returns name so that a terminal shows it and does not act on it.
// The shell reads the same escapes: \\, \n, \r, \t and \xHH.
func Escape(name string) string {
	var b strings.Builder
	for name != "" {
		r, size := utf8.DecodeRuneInString(name)
		if i := strings.IndexRune("\\\n\r\t", r); i >= 0 {
			b.WriteString(`\` + `\nrt`[i:i+1])
		} else if r == utf8.RuneError && size == 1 || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			for _, c := range []byte(name[:size]) {
				fmt.Fprintf(&b, `\x%02x`, c)
			}
		} else {
			b.WriteString(name[:size])
		}
		name = name[size:]
	}
	return b.String()
}

var quoter = strings.NewReplacer(" ", `\ `, `"`, `\"`, "'", `\'`, "#", `\#`, "~", `\~`, "*", `\*`, "?", `\?`, "[", `\[`,
	";", `\;`, "&", `\&`, "|", `\|`, "<", `\<`, ">", `\>`)

// quote returns text as one word, without globs.
func quote(text string) string { return quoter.Replace(Escape(text)) }

// A word is part of a line, with its quotes taken off.
type word struct {
	text    string
	pattern string // text for path.Match, with what was quoted escaped
	glob    bool   // it has an unquoted *, ? or [
	home    bool   // it starts with an unquoted ~
	start   int    // in the line
	end     int
}

func (w *word) add(c byte, quoted bool) {
	if strings.IndexByte(`*?[]^-\`, c) >= 0 && quoted {
		w.pattern += `\`
	}
	w.glob = w.glob || !quoted && strings.IndexByte("*?[", c) >= 0
	w.text += string([]byte{c})
	if c == '!' && !quoted && strings.HasSuffix(w.pattern, "[") && !strings.HasSuffix(w.pattern, `\[`) {
		c = '^'
	}
	w.pattern += string([]byte{c})
}

var errUnclosed = errors.New("a quote is not closed")

// operators join or redirect commands in sh. Taken for parts of names, they
// would make "rm old; get report" remove report.
const operators = ";&|<>"

// split divides a line as sh would, and refuses its operators. With an error, the words are there all the same.
func split(line string) (words []word, err error) {
	var open byte // the quote that has begun
	var w *word
	for i := 0; i < len(line); i++ {
		c := line[i]
		if open == 0 && (c == ' ' || c == '\t') {
			w = nil
			continue
		}
		if w == nil {
			if c == '#' {
				break
			}
			words = append(words, word{start: i, home: c == '~'})
			w = &words[len(words)-1]
		}
		switch {
		case open != 0 && c == open:
			open = 0
		case open == 0 && (c == '\'' || c == '"'):
			open = c
		case c == '\\' && open != '\'' && i+1 < len(line):
			c, n := unescape(line[i+1:])
			w.add(c, true)
			i += n
		case open == 0 && strings.IndexByte(operators, c) >= 0:
			err = fmt.Errorf("%c joins and redirects nothing here; write one command on a line, or put quotes around a name that has it", c)
			w.add(c, false)
		default:
			w.add(c, open != 0 || c == '\\')
		}
		w.end = i + 1
	}
	if open != 0 {
		return words, errUnclosed
	}
	return words, err
}

// unescape reads what follows a backslash, and says how much of it.
func unescape(s string) (byte, int) {
	if i := strings.IndexByte("nrt", s[0]); i >= 0 {
		return "\n\r\t"[i], 1
	}
	if len(s) >= 3 && s[0] == 'x' {
		if c, err := strconv.ParseUint(s[1:3], 16, 8); err == nil {
			return byte(c), 3
		}
	}
	return s[0], 1
}
