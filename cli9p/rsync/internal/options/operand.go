package options

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
)

// An Operand is a source or the destination.
type Operand struct {
	Remote bool
	Host   string // [user@]host; empty in a remote operand for the server that lbfs is otherwise given
	Path   string // as it was typed, but with slashes
}

func parseOperand(arg string) (Operand, error) {
	if arg == "" {
		return Operand{}, errors.New("a name is empty")
	}
	end := 0 // of an IPv6 address
	if i := strings.IndexAny(arg, "[:/"); i >= 0 && arg[i] == '[' && (i == 0 || arg[i-1] == '@') {
		end = max(0, strings.IndexAny(arg, "]/"))
	}
	colon := end + strings.IndexAny(arg[end:], ":/")
	if colon < end || arg[colon] == '/' || filepath.VolumeName(arg) != "" {
		return Operand{Path: filepath.ToSlash(arg)}, nil
	}
	o := Operand{Remote: true, Host: arg[:colon], Path: arg[colon+1:]}
	switch {
	case strings.HasPrefix(o.Path, ":") || strings.HasPrefix(strings.ToLower(arg), "rsync://"):
		return o, fmt.Errorf("%s is on an rsync daemon, which is not supported; write host:path for ssh", arg)
	case strings.Contains(o.Host, "!"):
		return o, fmt.Errorf("%s is not host:path; for another kind of address, write `lbfs -a ADDR rsync` and :path", arg)
	}
	return o, nil
}

func (p *parser) setOperands(args []string) error {
	if len(args) < 2 {
		return errors.New("a source and a destination are needed; to list files, use `lbfs ls`")
	}
	for _, arg := range args {
		o, err := parseOperand(arg)
		if err != nil {
			return err
		}
		p.Sources = append(p.Sources, o)
	}
	p.Dest = p.Sources[len(args)-1]
	p.Sources = p.Sources[:len(args)-1]
	first := p.Sources[0]
	for _, o := range p.Sources {
		if o.Remote != first.Remote || o.Host != first.Host && o.Host != "" {
			return errors.New("the sources must all be on one machine")
		}
	}
	if first.Remote && p.Dest.Remote {
		return errors.New("the source and the destination cannot both be remote")
	}
	return nil
}
