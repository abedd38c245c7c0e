// Package shell is the command line of `lbfs shell`: working folders, quoting,
// globs, history and completion. The verbs are its caller's.
package shell

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/term"

	"github.com/lbfs9p/lbfs/cli9p"
)

// A Shell reads commands, and carries out cd, pwd, lcd, lpwd and exit itself.
//
// Operands name the server's files, but for the last of get and all but the
// last of put, which are local. If either has only one, "." is added.
type Shell struct {
	Client *cli9p.Client
	Verbs  []string // to complete

	// Exec carries out any other command. Ctrl-C ends its context.
	Exec func(context.Context, Command) error
	// Report shows a command's error on a terminal, where the shell goes on.
	Report func(error)

	In, Out     *os.File
	HistoryFile string // or empty, to forget the history at the end

	dir, localDir string
	input         *input
}

// A Command is a line with its globs expanded.
type Command struct {
	Args          []string
	Dir, LocalDir string    // the working folders, both absolute
	Stdin         io.Reader // the lines that follow, up to one that is a single dot
}

var (
	builtins = []string{"cd", "pwd", "lcd", "lpwd", "exit", "quit"}
	errExit  = errors.New("exit")
)

// Run reads commands until exit or the end of input. If In and Out are not a
// terminal, the input is a script, which ends at its first failure.
func (s *Shell) Run(ctx context.Context) (err error) {
	if s.localDir, err = os.Getwd(); err != nil {
		return err
	}
	s.dir, s.input = "/", &input{file: s.In}
	if term.IsTerminal(int(s.In.Fd())) && term.IsTerminal(int(s.Out.Fd())) {
		err = s.converse(ctx)
	} else {
		err = s.runScript(ctx)
	}
	if errors.Is(err, errExit) {
		return nil
	}
	return err
}

func (s *Shell) converse(ctx context.Context) error {
	// A Ctrl-C that falls between a command and the prompt must not end the process.
	ignored := make(chan os.Signal, 1)
	signal.Notify(ignored, os.Interrupt)
	defer signal.Stop(ignored)
	history := loadHistory(s.HistoryFile)
	for {
		line, err := s.prompt(ctx, history)
		if err != nil {
			return err
		}
		command, stop := signal.NotifyContext(ctx, os.Interrupt)
		err = s.run(command, line, s.input.typedText(command))
		interrupted := command.Err() != nil
		stop()
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, errExit):
			return err
		case err != nil && interrupted:
			fmt.Fprintln(s.Out)
			s.Report(errors.New("interrupted"))
		case err != nil:
			s.Report(err)
		}
	}
}

// run carries out a line. A command that takes input reads text.
func (s *Shell) run(ctx context.Context, line string, text io.Reader) error {
	words, err := split(line)
	if err != nil || len(words) == 0 {
		return err
	}
	args, err := s.expand(ctx, words)
	if err != nil {
		return err
	}
	switch verb, operands := args[0], args[1:]; verb {
	case "exit", "quit":
		if len(operands) > 0 && strings.Join(operands, " ") != "0" {
			return fmt.Errorf("%s takes no exit code; a script fails with its first failing command", verb)
		}
		return errExit
	case "pwd":
		_, err = fmt.Fprintln(s.Out, Escape(s.dir))
	case "lpwd":
		_, err = fmt.Fprintln(s.Out, Escape(s.localDir))
	case "cd", "lcd":
		if len(operands) > 1 {
			return fmt.Errorf("%s takes one folder, not %d", verb, len(operands))
		} else if verb == "lcd" {
			return s.lcd(strings.Join(operands, ""))
		}
		return s.cd(ctx, strings.Join(operands, ""))
	default:
		return s.Exec(ctx, Command{args, s.dir, s.localDir, text})
	}
	return err
}

func (s *Shell) remote(name string) string {
	if path.IsAbs(name) {
		return path.Clean(name)
	}
	return path.Join(s.dir, name)
}

func (s *Shell) local(name string) string {
	if filepath.IsAbs(name) {
		return filepath.Clean(name)
	}
	return filepath.Join(s.localDir, name)
}

func (s *Shell) cd(ctx context.Context, name string) error {
	dir := "/"
	if name != "" {
		dir = s.remote(name)
	}
	if info, err := s.Client.Stat(ctx, dir); err != nil {
		return err
	} else if !info.Mode.IsDir() {
		return fmt.Errorf("cd %s: not a folder", dir)
	}
	s.dir = dir
	return nil
}

// lcd leaves the process where it is, since the server's address may be a relative path.
func (s *Shell) lcd(name string) (err error) {
	if name == "" {
		if name, err = os.UserHomeDir(); err != nil {
			return err
		}
	}
	dir := s.local(name)
	if info, err := os.Stat(dir); err != nil {
		return err
	} else if !info.IsDir() {
		return fmt.Errorf("lcd %s: not a folder", dir)
	}
	s.localDir = dir
	return nil
}
