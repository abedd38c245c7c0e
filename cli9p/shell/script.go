package shell

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	encoding "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// A script is commands from a file or a pipe. It reads the same in UTF-8 and,
// after a byte-order mark, UTF-16, with lines that end in LF, CRLF or CR.
type script struct {
	input    *input
	commands []string // the words that a command can start with

	number  int  // of the last line that was read
	usesCR  bool // a command has ended in CR or CRLF, so the text of a write does too
	afterCR bool // an LF that comes next belongs to the last line's end
}

const (
	byteOrderMark = "\ufeff"
	dosEndOfFile  = "\x1a"
)

func (s *Shell) runScript(ctx context.Context) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt)
	defer stop()
	sc := &script{
		input:    &input{file: transform.NewReader(s.In, encoding.BOMOverride(transform.Nop))},
		commands: slices.Concat(builtins, s.Verbs),
	}
	for {
		line, err := sc.command(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		}
		number := sc.number
		if err == nil {
			err = s.run(ctx, line, sc.textAfter(ctx, line))
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
}

// line returns the next line, and whether it had an end. A CR is an end only if atCR is set.
func (sc *script) line(ctx context.Context, atCR bool) (text string, ended bool, _ error) {
	sc.number++
	var line []byte
	for {
		b, err := sc.input.byte(ctx)
		if errors.Is(err, io.EOF) && len(line) > 0 && string(line) != dosEndOfFile {
			return strings.TrimSuffix(string(line), dosEndOfFile), false, nil
		} else if err != nil {
			return "", false, err
		}
		endOfLast := b == '\n' && sc.afterCR
		sc.afterCR = b == '\r' && atCR
		if endOfLast {
			continue
		}
		if b == '\n' || sc.afterCR {
			return string(line), true, nil
		}
		line = append(line, b)
	}
}

// command returns the next line, unless it was saved in a way that would change its meaning.
func (sc *script) command(ctx context.Context) (string, error) {
	line, _, err := sc.line(ctx, true)
	if err != nil {
		return "", err
	}
	sc.usesCR = sc.usesCR || sc.afterCR
	if strings.Contains(line, "\x00") {
		return "", errors.New("it has a NUL byte, as in UTF-32 or in UTF-16 without a byte-order mark; save the script as UTF-8")
	}
	line = strings.TrimPrefix(line, byteOrderMark) // of a file that was appended
	words, _ := split(line)                        // running it reports the error
	for _, w := range words {
		if err := checkWord(line[w.start:w.end]); err != nil {
			return "", err
		}
	}
	return line, nil
}

// checkWord refuses what editors put in place of the characters that were meant.
func checkWord(written string) error {
	if !utf8.ValidString(written) {
		return fmt.Errorf(`%q is not UTF-8; save the script as UTF-8, or write a name's other bytes as \xHH`, written)
	}
	if strings.ContainsAny(written, `'"\`) {
		return nil
	}
	if first, _ := utf8.DecodeRuneInString(written); strings.ContainsRune("‘’‚“”„", first) {
		return fmt.Errorf(`%s starts with a typographic quote; write ' or ", or put those around a name that has it`, written)
	}
	if i := strings.IndexFunc(written, isBlank); i >= 0 {
		blank, _ := utf8.DecodeRuneInString(written[i:])
		return fmt.Errorf("%q has the invisible character %U; write a plain space, or put quotes around a name that has it", written, blank)
	}
	return nil
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' }

// textAfter returns the lines that follow a command, up to one that is a single dot.
func (sc *script) textAfter(ctx context.Context, command string) io.Reader {
	words, _ := split(command) // running it reports the error
	t := &scriptText{
		script:   sc,
		indented: strings.IndexFunc(command, isBlank) == 0,
		binary:   len(words) > 0 && path.Base(words[len(words)-1].text) == "ctl",
	}
	return &lineReader{next: func() (string, error) { return t.next(ctx) }}
}

// dotBetweenCRs finds the end of a text in what was taken for one line.
var dotBetweenCRs = regexp.MustCompile(`(^|\r)\.\r|\r\.$`)

// A scriptText is what a write takes from a script.
type scriptText struct {
	script   *script
	indented bool // its command is, and so its dot may be
	binary   bool // it is for a ctl file, and may have any bytes

	keptCR      bool // a line that ended in CRLF has been passed on so
	padded      int  // lines that end in a space
	unpadded    int  // other lines, but for empty ones
	commandLine int  // the first that reads like a command; 0 if there is none
}

func (t *scriptText) next(ctx context.Context) (string, error) {
	sc := t.script
	line, ended, err := sc.line(ctx, sc.usesCR)
	if errors.Is(err, io.EOF) && t.commandLine != 0 {
		return "", fmt.Errorf("no line with a single dot ends the text, so it would take in the command on line %d", t.commandLine)
	} else if err != nil {
		return "", err
	}
	bare := strings.TrimRightFunc(line, isBlank)
	isDot := bare == "." || t.indented && strings.TrimLeftFunc(bare, isBlank) == "."
	switch {
	case isDot && t.keptCR && strings.HasSuffix(line, "\r"), !isDot && !t.binary && dotBetweenCRs.MatchString(line):
		return "", fmt.Errorf("line %d ends otherwise than the commands before it; save the script with one kind of line end", sc.number)
	case isDot && endsInSpace(line) && t.padded > 0 && t.unpadded == 0:
		return "", fmt.Errorf("line %d and all the text before it end in spaces, which may not be meant for the file; take those after the dot away if they are", sc.number)
	case isDot:
		return "", io.EOF
	case !t.binary && !utf8.ValidString(line):
		return "", fmt.Errorf("line %d is not UTF-8; save the script as UTF-8, and copy other bytes with put", sc.number)
	}
	t.observe(line)
	if ended {
		line += "\n"
	}
	return line, nil
}

// observe notes what may later show that a line was not meant as it stands.
func (t *scriptText) observe(line string) {
	t.keptCR = t.keptCR || strings.HasSuffix(line, "\r")
	words := strings.Fields(line)
	switch {
	case len(words) == 0:
		return
	case endsInSpace(line):
		t.padded++
	default:
		t.unpadded++
	}
	if t.commandLine == 0 && slices.Contains(t.script.commands, words[0]) {
		t.commandLine = t.script.number
	}
}

func endsInSpace(line string) bool { return strings.TrimRight(line, " \t") != line }
