package shell

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/term"
)

const (
	ctrlC      = 3
	maxHistory = 1000
	maxChoices = 200 // that a tab shows
)

var errCtrlC = errors.New("the line was given up")

// keys hands the editor a byte at a time, so that what is typed ahead stays in the input.
type keys struct {
	ctx   context.Context
	input *input
	io.Writer
}

func (k keys) Read(p []byte) (n int, err error) {
	if p[0], err = k.input.byte(k.ctx); err != nil {
		return 0, err
	} else if p[0] == ctrlC { // the editor would take it for the end of input
		return 0, errCtrlC
	}
	return 1, nil
}

// prompt lets the user edit a line. The terminal is raw only meanwhile, so
// that Ctrl-C during a command is a signal.
func (s *Shell) prompt(ctx context.Context, h *history) (string, error) {
	cooked, err := term.MakeRaw(int(s.In.Fd()))
	if err != nil {
		return "", err
	}
	defer func() { _ = term.Restore(int(s.In.Fd()), cooked) }() // it fails only if the terminal is gone
	t := term.NewTerminal(keys{ctx, s.input, s.Out}, "lbfs:"+Escape(s.dir)+"> ")
	if width, height, err := term.GetSize(int(s.Out.Fd())); err == nil && width > 0 {
		_ = t.SetSize(width, height) // nothing is drawn yet
	}
	t.History = h
	t.AutoCompleteCallback = func(line string, pos int, key rune) (string, int, bool) {
		if key != '\t' {
			return "", 0, false
		}
		longer, choices := s.complete(ctx, line[:pos])
		if len(choices) > maxChoices {
			choices = append(choices[:maxChoices], fmt.Sprintf("and %d more", len(choices)-maxChoices))
		}
		if len(choices) > 0 {
			fmt.Fprintln(t, Escape(strings.Join(choices, "  ")))
		}
		return longer + line[pos:], len(longer), true
	}
	line, err := t.ReadLine()
	switch {
	case errors.Is(err, errCtrlC):
		fmt.Fprint(s.Out, "^C\r\n")
		return "", nil
	case errors.Is(err, io.EOF):
		fmt.Fprint(s.Out, "\r\n")
		return "", errExit
	}
	return line, err
}

// A history is a term.History that is kept in a file, if that can be written.
type history struct {
	file  string
	lines []string // the oldest first
}

func loadHistory(file string) *history {
	text, _ := os.ReadFile(file) // without one, the history is empty
	h := &history{file, strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })}
	if len(h.lines) > 2*maxHistory {
		h.lines = h.lines[len(h.lines)-maxHistory:]
		_ = os.WriteFile(file, []byte(strings.Join(h.lines, "\n")+"\n"), 0o600) // else it stays long
	}
	return h
}

func (h *history) Len() int        { return len(h.lines) }
func (h *history) At(i int) string { return h.lines[len(h.lines)-1-i] }

func (h *history) Add(line string) {
	if strings.TrimSpace(line) == "" || h.Len() > 0 && h.At(0) == line {
		return
	}
	if h.lines = append(h.lines, line); h.file == "" || os.MkdirAll(filepath.Dir(h.file), 0o700) != nil {
		return
	}
	if f, err := os.OpenFile(h.file, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600); err == nil {
		defer f.Close()
		fmt.Fprintln(f, line)
	}
}
