package record

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// A home is the name under which a batch last mentioned a file.
type home struct {
	dir  Slot
	name string
}

// A stepCoder codes the parts of a Batch by how they differ from the parts
// before them, so that a run of like steps compresses to little but its names.
type stepCoder struct {
	*codec.Coder
	homes []home // by slot

	lastFile, lastDir, lastVictim Slot
	lastATime, lastMTime          Time

	span      int64 // of the steps so far
	wantsName bool  // the last step made a file that the next must write
}

// slot codes s by its distance from *last, which it then replaces. s must not be zero.
func (c *stepCoder) slot(s, last *Slot) {
	step := int64(*s - *last)
	signed(c.Coder, &step)
	if c.Decoding {
		*s = *last + Slot(step)
	}
	if *s <= 0 || int(*s) >= len(c.homes) {
		c.Failf("slot %d of %d", *s, len(c.homes)-1)
		return
	}
	*last = *s
}

// operands codes all of the rest and then all names, which compresses better.
func (c *stepCoder) operands(files *[]Operand) {
	codec.List(c.Coder, files, 4, 4*MaxSteps, func(f *Operand, _ *codec.Coder) {
		named := f.Dir != 0
		flags(c.Coder, &named)
		if named {
			c.slot(&f.Dir, &c.lastDir)
		} else {
			f.Ref.code(c.Coder)
			f.Stamp.code(c.Coder)
		}
		c.homes = append(c.homes, home{})
	})
	for i := range *files {
		if f := &(*files)[i]; f.Dir != 0 && c.Err == nil {
			str(c.Coder, &f.Name)
			c.homes[i+1] = home{f.Dir, f.Name}
		}
	}
}

func (c *stepCoder) step(s *Step) {
	enum(c.Coder, &s.Kind, StepSetXattr)
	if s.Kind == StepMake {
		c.make(s)
		return
	}
	previous := c.lastFile
	c.slot(&s.File, &c.lastFile)
	if c.wantsName && (s.Kind != StepWrite || s.File != previous) {
		c.Failf("a whole file is not followed by its write")
	}
	c.wantsName = false
	if c.Err != nil {
		return
	}
	switch s.Kind {
	case StepLink:
		c.name(&s.Dir, &s.Name, 0)
	case StepRemove:
		flags(c.Coder, &s.Exact, &s.IsDir)
		c.name(&s.Dir, &s.Name, s.File)
	case StepRename:
		c.rename(s)
	case StepWrite:
		c.write(s)
	case StepSetAttr:
		c.set(&s.Set)
	case StepSetXattr:
		flags(c.Coder, &s.Create, &s.Replace, &s.Remove)
		s.Xattr.code(c.Coder)
	}
}

// name codes an entry of a folder, in one byte if it is the home of the file of.
func (c *stepCoder) name(dir *Slot, name *string, of Slot) {
	known := c.homes[of]
	atHome := known.dir != 0 && known == home{*dir, *name}
	flags(c.Coder, &atHome)
	switch {
	case !atHome:
		c.slot(dir, &c.lastDir)
		str(c.Coder, name)
	case known.dir == 0:
		c.Failf("slot %d has no name yet", of)
	case c.Decoding:
		*dir = known.dir
		*name = known.name
	}
}

func (c *stepCoder) make(s *Step) {
	made := Slot(len(c.homes))
	if c.Decoding {
		s.File = made
	}
	flags(c.Coder, &s.Adopt, &s.Whole)
	num(c.Coder, &s.Mode)
	switch s.Mode.FileType() {
	case p9.ModeSymlink:
		str(c.Coder, &s.Target)
	case p9.ModeBlockDevice, p9.ModeCharacterDevice:
		num(c.Coder, &s.RDev)
	}
	num(c.Coder, &s.Pin)
	c.set(&s.Set)
	c.name(&s.Dir, &s.Name, 0)
	if s.File != made || c.wantsName || s.Whole && !s.Mode.IsRegular() {
		c.Failf("the step that makes slot %d is out of place", made)
	}
	c.homes = append(c.homes, home{s.Dir, s.Name})
	c.lastFile = made
	c.wantsName = s.Whole
}

func (c *stepCoder) rename(s *Step) {
	replaces := s.Victim != 0
	flags(c.Coder, &s.Exact, &s.NoReplace, &s.Exchange, &s.Guard, &replaces, &s.Yield)
	if replaces {
		c.slot(&s.Victim, &c.lastVictim)
	}
	if c.Err != nil {
		return
	}
	c.name(&s.Dir, &s.Name, s.File)
	c.name(&s.NewDir, &s.NewName, s.Victim)
	c.homes[s.File] = home{s.NewDir, s.NewName}
}

func (c *stepCoder) write(s *Step) {
	solid := len(s.Extents) == 1 && s.Extents[0] == Range{Len: s.Size}
	flags(c.Coder, &s.Resized, &s.Override, &s.Locked, &solid)
	enum(c.Coder, &s.Policy, Append)
	c.set(&s.Set)
	offset(c.Coder, &s.Keep)
	offset(c.Coder, &s.Size)
	if !solid {
		ranges(c.Coder, &s.Extents)
	} else if c.Decoding {
		s.Extents = []Range{{Len: s.Size}}
	}
	if s.Keep > s.Size || s.Span() > s.Size {
		c.Failf("a write reaches past its size of %d", s.Size)
	}
	c.span += s.Span()
	if c.span > maxOffset {
		c.Failf("the writes of a batch span more than %d bytes", int64(maxOffset))
	}
}

// set is Set.code, with each time as a step from the last of its kind.
func (c *stepCoder) set(s *Set) {
	s.codeWithoutTimes(c.Coder)
	if s.HasATime && !s.Now {
		s.ATime.codeFrom(c.Coder, c.lastATime)
		c.lastATime = s.ATime
	}
	if s.HasMTime && !s.Now {
		s.MTime.codeFrom(c.Coder, c.lastMTime)
		c.lastMTime = s.MTime
	}
}
