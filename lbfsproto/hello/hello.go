// Package hello holds the lines of text that come before 9P on ssh and TLS.
//
// Over ssh, the two ends start at once:
//
//	server: lbfs protocol 1
//	client: "/the/directory"
//	server: ok
//
// Over TLS there is only the last line, the verdict. In place of "ok" it may
// be "refused REASON", or "later REASON" if another attempt may succeed.
package hello

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
)

// Version is that of these lines. What follows them has a negotiation of its
// own, so a new revision of the wire leaves it alone.
const Version = 1

const (
	greeting = "lbfs protocol "
	maxLine  = 32 << 10 // holds the longest path with every byte escaped
	maxNoise = 64 << 10
)

// ErrNoGreeting means that the other end wrote much, but no greeting.
var ErrNoGreeting = errors.New("no greeting in the first 64 KiB")

// WriteGreeting announces Version.
func WriteGreeting(w io.Writer) error {
	_, err := fmt.Fprintf(w, "%s%d\n", greeting, Version)
	return err
}

// ReadGreeting returns the announced version and, also with an error, whatever
// came before the greeting, such as the output of a login script.
func ReadGreeting(r io.Reader) (version int, noise string, err error) {
	var seen strings.Builder
	for seen.Len() < maxNoise {
		line, err := readLine(r, maxNoise-seen.Len())
		if i := strings.LastIndex(line, greeting); err == nil && i >= 0 {
			if v, err := strconv.Atoi(line[i+len(greeting):]); err == nil {
				return v, seen.String() + line[:i], nil
			}
		}
		seen.WriteString(line)
		if errors.Is(err, errLongLine) {
			break
		} else if err != nil {
			return 0, seen.String(), err
		}
		seen.WriteByte('\n')
	}
	return 0, seen.String(), ErrNoGreeting
}

// WriteDir asks for a directory. It travels here, not on the remote command
// line, so that no shell interprets it.
func WriteDir(w io.Writer, dir string) error {
	_, err := io.WriteString(w, strconv.Quote(dir)+"\n")
	return err
}

// ReadDir returns the directory that WriteDir asked for.
func ReadDir(r io.Reader) (string, error) {
	line, err := readLine(r, maxLine)
	if err != nil {
		return "", err
	}
	dir, err := strconv.Unquote(line)
	if err != nil {
		return "", fmt.Errorf("%.40q is not a quoted directory name", line)
	}
	return dir, nil
}

// A Refusal is a server's reason for turning a client away.
type Refusal struct {
	Reason    string
	Temporary bool // another attempt may succeed
}

func (r *Refusal) Error() string { return r.Reason }

// WriteVerdict admits the client if refusal is nil.
func WriteVerdict(w io.Writer, refusal *Refusal) error {
	line := "ok"
	if refusal != nil {
		if line = "refused "; refusal.Temporary {
			line = "later "
		}
		line += printable(refusal.Reason)
	}
	_, err := io.WriteString(w, line+"\n")
	return err
}

// ReadVerdict returns nil if the client is admitted, a *Refusal if it is not,
// and another error if there was no verdict.
func ReadVerdict(r io.Reader) error {
	line, err := readLine(r, maxLine)
	if err != nil || line == "ok" {
		return err
	}
	word, reason, _ := strings.Cut(line, " ")
	if word != "refused" && word != "later" {
		return fmt.Errorf("unexpected answer %.60q", line)
	}
	return &Refusal{Reason: printable(reason), Temporary: word == "later"}
}

// printable keeps a reason on one line and harmless to a terminal.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, s)
}

var errLongLine = errors.New("line too long")

// readLine reads byte by byte, because what follows belongs to 9P.
func readLine(r io.Reader, limit int) (string, error) {
	var line []byte
	var b [1]byte
	for len(line) < limit {
		if _, err := io.ReadFull(r, b[:]); err != nil {
			return string(line), err
		}
		if b[0] == '\n' {
			return string(line), nil
		}
		line = append(line, b[0])
	}
	return string(line), errLongLine
}
