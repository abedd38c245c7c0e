// Package options parses rsync's command line.
package options

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/rsync/internal/filter"
	"github.com/lbfs9p/lbfs/cli9p/rsync/internal/lines"
)

// Options are a command line that makes sense.
type Options struct {
	mirror.Options
	Sources []Operand // on one host, or all on this machine
	Dest    Operand

	Relative bool     // a source's path is kept, and not only its last element
	Listed   bool     // --files-from was given
	Names    []string // what that lists, in the one source
	Filter   filter.List

	InPlace, Partial, MkPath bool
	Compress                 bool
	Shell                    string  // or empty
	Rate                     float64 // bytes a second; zero for no limit

	Verbose, Itemize, Human int // how often each was given
	Quiet, Progress, Stats  bool
	Help                    bool // nothing else is set

	Warnings []string
}

// ErrUnreadable is in the error about a list that cannot be read.
var ErrUnreadable = errors.New("cannot be read")

// A parser holds what takes effect only once all options are known.
type parser struct {
	Options
	stdin io.Reader // nil once it has been read

	archive, checksum, sizeOnly, deleteExcluded bool
	recursive, relative                         *bool // nil unless given by name
}

// Parse parses args, and reads the lists that they name. Options may come anywhere before "--".
func Parse(args []string, stdin io.Reader) (*Options, error) {
	if len(args) == 1 && args[0] == "-h" {
		return &Options{Help: true}, nil
	}
	p := &parser{stdin: stdin}
	var operands []string
	for len(args) > 0 {
		var err error
		switch arg := args[0]; {
		case arg == "--help":
			return &Options{Help: true}, nil
		case arg == "--":
			operands = append(operands, args[1:]...)
			args = nil
		case strings.HasPrefix(arg, "--"):
			args, err = p.long(arg[2:], args[1:])
		case len(arg) > 1 && arg[0] == '-':
			args, err = p.short(arg[1:], args[1:])
		default:
			operands = append(operands, arg)
			args = args[1:]
		}
		if err != nil {
			return nil, err
		}
	}
	if err := p.setOperands(operands); err != nil {
		return nil, err
	}
	return &p.Options, p.settle()
}

func (p *parser) long(arg string, rest []string) ([]string, error) {
	name, value, hasValue := strings.Cut(arg, "=")
	o, on := lookUp(name), true
	if negated, ok := strings.CutPrefix(name, "no-"); ok {
		o, on = lookUp(negated), false
	}
	switch {
	case o == nil || len(name) == 1 || !on && o.turn == nil:
		return nil, unsupported("--" + name)
	case o.take != nil && !hasValue:
		return p.takeNext(o, "--"+name, rest)
	case o.take != nil:
		return rest, p.take(o, "--"+name, value)
	case hasValue:
		return nil, fmt.Errorf("--%s takes no value", name)
	}
	o.apply(p, on)
	return rest, nil
}

func (p *parser) short(letters string, rest []string) ([]string, error) {
	for i, letter := range letters {
		name := "-" + string(letter)
		switch o := lookUp(string(letter)); {
		case o == nil:
			return nil, unsupported(name)
		case o.take == nil:
			o.apply(p, true)
		case i == len(letters)-1:
			return p.takeNext(o, name, rest)
		default:
			return rest, p.take(o, name, strings.TrimPrefix(letters[i+1:], "="))
		}
	}
	return rest, nil
}

func (p *parser) takeNext(o *option, name string, rest []string) ([]string, error) {
	if len(rest) == 0 {
		return nil, fmt.Errorf("%s needs a value", name)
	}
	return rest[1:], p.take(o, name, rest[0])
}

func (p *parser) take(o *option, name, value string) error {
	if err := o.take(p, value); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// settle works out what the options imply for each other.
func (p *parser) settle() error {
	p.Recursive = p.archive && !p.Listed
	if p.recursive != nil {
		p.Recursive = *p.recursive
	}
	p.Relative = p.Listed
	if p.relative != nil {
		p.Relative = *p.relative
	}
	switch {
	case p.checksum:
		p.Check = mirror.ByContents
	case p.sizeOnly:
		p.Check = mirror.BySize
	default:
		p.Check = mirror.BySeconds
	}
	p.LinkTimes = p.Times
	p.Hide = p.Filter.Excludes
	p.Selective = !p.Filter.IsEmpty()
	if !p.deleteExcluded {
		p.Protect = p.Filter.Excludes
	}
	switch {
	case p.Delete && !p.Recursive && !p.Listed:
		return errors.New("--delete needs -r or -a")
	case p.Listed && len(p.Sources) != 1:
		return errors.New("--files-from needs one source, the folder that its names are in")
	}
	return nil
}

// readList returns the entries of a file, or of standard input for "-".
func (p *parser) readList(name string) ([]string, error) {
	var data []byte
	var err error
	switch {
	case name != "-":
		data, err = os.ReadFile(name)
	case p.stdin == nil:
		return nil, errors.New("standard input is another option's list already")
	default:
		data, err = io.ReadAll(p.stdin)
		p.stdin = nil
	}
	if err != nil {
		return nil, fmt.Errorf("%s %w: %w", name, ErrUnreadable, mirror.Cause(err))
	}
	list, err := lines.Split(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return list, nil
}

// notePattern warns of what is seldom meant, and would let a file through unnoticed.
func (p *parser) notePattern(text string) {
	if strings.Trim(text, " \t\u00a0") != text && strings.TrimSpace(text) != "" {
		p.Warnings = append(p.Warnings, fmt.Sprintf("the pattern %q starts or ends with a space, which is matched too", text))
	}
	if !utf8.ValidString(text) {
		p.Warnings = append(p.Warnings, fmt.Sprintf("the pattern %q is not UTF-8, and matches only names with those very bytes", text))
	}
}

func (p *parser) addPattern(text string, include bool) error {
	p.notePattern(text)
	return p.Filter.Add(text, include)
}

func (p *parser) addPatterns(file string, include bool) error {
	list, err := p.readList(file)
	if err != nil {
		return err
	}
	for _, text := range list {
		if err := p.addPattern(text, include); err != nil {
			return fmt.Errorf("%s: %w", file, err)
		}
	}
	return nil
}
