//go:build linux

package changelog

// What a change rests on. It cannot be sent while an earlier change that alters
// any of that is parked, or is in another flight.

import "github.com/lbfs9p/lbfs/lbfsproto/record"

// An aspect is something about a file that one change can alter and another need.
type aspect uint8

const (
	existence aspect = iota
	contents
	attributes
	names      // that the file has
	allEntries // of a folder
	oneEntry
	state // its stamp, which the next change has to name
)

type key struct {
	file   *File
	aspect aspect
	name   string // of oneEntry
}

// entryKeys appends the names that c changes.
func (c *Change) entryKeys(keys []key) []key {
	if c.Name != "" {
		keys = append(keys, key{c.Dir, oneEntry, c.Name})
	}
	if c.NewDir != nil {
		keys = append(keys, key{c.NewDir, oneEntry, c.NewName})
	}
	return keys
}

// alters appends what c changes.
func (c *Change) alters(keys []key) []key {
	keys = c.entryKeys(keys)
	if c.Draft != nil {
		keys = append(keys, key{file: c.File, aspect: contents})
	}
	switch c.Kind {
	case record.StepMake:
		keys = append(keys, key{file: c.File, aspect: existence}, key{file: c.Dir, aspect: allEntries})
	case record.StepLink, record.StepRemove:
		keys = append(keys, key{file: c.File, aspect: names}, key{file: c.Dir, aspect: allEntries})
	case record.StepRename:
		keys = append(keys, key{file: c.File, aspect: names}, key{file: c.Dir, aspect: allEntries}, key{file: c.NewDir, aspect: allEntries})
		if c.Victim != nil {
			keys = append(keys, key{file: c.Victim, aspect: names})
		}
	case record.StepSetAttr, record.StepSetXattr:
		keys = append(keys, key{file: c.File, aspect: attributes})
	}
	return keys
}

// needs appends what c rests on. A program that is waiting can remove, move or
// chmod a file whose bytes are parked: that may be just what lets them go.
func (c *Change) needs(keys []key) []key {
	keys = c.entryKeys(keys)
	for _, f := range c.Files() {
		keys = append(keys, key{file: f, aspect: existence})
	}
	needsContents := false
	switch c.Kind {
	case record.StepWrite:
		needsContents = true
	case record.StepLink:
		needsContents = true
		keys = append(keys, key{file: c.File, aspect: names})
	case record.StepRemove:
		needsContents = c.Behind
		keys = append(keys, key{file: c.File, aspect: names}, key{file: c.File, aspect: allEntries})
	case record.StepRename:
		needsContents = c.Behind || c.Victim != nil
		keys = append(keys, key{file: c.File, aspect: names}, key{file: c.Victim, aspect: names}, key{file: c.Victim, aspect: allEntries})
	case record.StepSetAttr, record.StepSetXattr:
		needsContents = c.Set.HasMTime
		keys = append(keys, key{file: c.File, aspect: attributes})
	}
	if needsContents {
		keys = append(keys, key{file: c.File, aspect: contents})
	}
	return keys
}

// stamps appends the states that c names and changes.
func (c *Change) stamps(keys []key) []key {
	keys = append(keys, key{file: c.File, aspect: state})
	if c.Victim != nil {
		keys = append(keys, key{file: c.Victim, aspect: state})
	}
	return keys
}

// countsOn reports whether e removes a file that its program may have taken to
// be copied by refused, as gzip and editors do. A removal that comes once the
// refusal is known goes on, since it may be what makes room.
func (e *Entry) countsOn(refused *Entry) bool {
	return e.WasRead && e.Behind && refused.refused != nil && refused.Number < e.Number && e.Number <= refused.refused.after
}

// Obstacles are entries that later ones may have to wait for.
type obstacles struct {
	byKey   map[key]*Entry
	stamps  bool // they may still change their files' stamps
	scratch []key
}

func (o *obstacles) add(e *Entry) {
	if o.byKey == nil {
		o.byKey = map[key]*Entry{}
	}
	o.scratch = e.alters(o.scratch[:0])
	if o.stamps {
		o.scratch = e.Change.stamps(o.scratch)
	}
	for _, k := range o.scratch {
		o.byKey[k] = e
	}
}

// against returns an obstacle that c rests on, or nil.
func (o *obstacles) against(c *Change) *Entry {
	if len(o.byKey) == 0 {
		return nil
	}
	o.scratch = c.stamps(c.needs(o.scratch[:0]))
	for _, k := range o.scratch {
		if e := o.byKey[k]; e != nil {
			return e
		}
	}
	return nil
}

// RestsOnAwaited reports whether c touches anything that a change does whose
// call has yet to return. Since that one may fail, c must wait for its answer too.
func (l *Log) RestsOnAwaited(c *Change) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	open := obstacles{stamps: true}
	for _, e := range l.awaited {
		if !e.Behind {
			open.add(e)
		}
	}
	return open.against(c) != nil
}
