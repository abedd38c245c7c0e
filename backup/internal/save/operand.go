//go:build linux

package save

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// An operand is a name in the snapshot that was given to the save, or that
// leads to one. Together they form a tree.
type operand struct {
	path  string // absolute; empty for a top that only gathers the others
	given bool
	below map[string]*operand
}

// planOperands lays the paths out as tar does: each under its name as typed.
func (s *saver) planOperands() error {
	if len(s.options.Paths) > tree.MaxSources {
		return fmt.Errorf("a save takes at most %d paths; name their folder, and use --exclude", tree.MaxSources)
	}
	s.top = &operand{}
	for _, typed := range s.options.Paths {
		if typed == "" {
			return errors.New("a path is empty")
		}
		path, err := filepath.Abs(typed)
		if err != nil {
			return err
		}
		source := tree.Origin{Path: path, Name: tree.NameOf(typed)}
		if slices.Contains(s.sources, source) {
			continue
		}
		// A missing path is listed too, so that the snapshot stays in its series.
		s.sources = append(s.sources, source)
		if _, err := os.Stat(path); err != nil {
			s.reportSkip(path, errors.Unwrap(err))
			s.missing++
		} else if err := s.top.add(source); err != nil {
			return err
		}
	}
	if !s.top.given && len(s.top.below) == 0 {
		return errors.New("there is nothing to save")
	}
	return s.top.checkNesting("")
}

func (o *operand) add(source tree.Origin) error {
	names := strings.FieldsFunc(source.Name, func(r rune) bool { return r == '/' })
	for i, name := range names {
		path := source.Path
		for range len(names) - 1 - i {
			path = filepath.Dir(path)
		}
		if o.below == nil {
			o.below = map[string]*operand{}
		}
		if o.below[name] == nil {
			o.below[name] = &operand{path: path}
		}
		o = o.below[name]
		if o.path != path {
			return clash(o.path, path)
		}
	}
	if o.given && o.path != source.Path {
		return clash(o.path, source.Path)
	}
	o.path = source.Path
	o.given = true
	return nil
}

// checkNesting refuses a name that lies in a saved folder and stands for
// something else. within is that folder's path for o, if there is one.
func (o *operand) checkNesting(within string) error {
	if within != "" && within != o.path {
		return clash(within, o.path)
	}
	for name, below := range o.below {
		inner := ""
		if o.given || within != "" {
			inner = filepath.Join(o.path, name)
		}
		if err := below.checkNesting(inner); err != nil {
			return err
		}
	}
	return nil
}

func clash(a, b string) error {
	return fmt.Errorf("%s and %s would have one name in the snapshot; give absolute paths", a, b)
}
