//go:build linux

package changelog

import (
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// LargeWrite is the size from which others may overtake a write, until its file is synced, renamed or linked.
const LargeWrite = 4 << 20

// A Change is one thing that a program did to the tree.
type Change struct {
	File *File // what is made, linked, removed, moved, written or altered

	// The name that is made, removed or moved from. For the other kinds, Dir is
	// the folder that File is in, or nil.
	Dir  *File
	Name string

	// Of a rename.
	NewDir  *File
	NewName string
	Victim  *File // what has the new name; or nil

	Draft *draft.Draft // of a write; or of a new regular file, if it is not empty
	Set   record.Set
	Extra *Extra

	Time   record.Time      // when it was made
	CTime  record.Time      // when the last change was made that has been merged into it
	Locked record.SessionID // in which it was written under a lock of the server's, or zero
	Mode   p9.FileMode      // of a new file
	Kind   record.StepKind

	// Behind says that the call has returned, or is about to, without the server's answer.
	Behind bool

	// Offline says that it is a change of a cache that goes on without the server,
	// and so may meet changes there of any age.
	Offline bool

	// Suspect says that a write may be damaged, or made already, or lie over a
	// version that the server never had. So it must replace nothing.
	Suspect bool

	NoReplace, Exchange bool // as for renameat2
	Guard               bool // if the rename replaces a version that this client has not seen, that is kept
	Yield               bool // or rather that stays, and File is kept
	Unseen              bool // and Victim's is such a version
	LastName            bool // the file that loses a name has no other
	WasRead             bool // the file that is removed has been read here, so an earlier change may have its bytes
	Linked              bool // File has other names, which may be in other folders than Dir; not kept on disk
	Override            bool // the file is written though its mode forbids that
}

// Extra is what few changes need.
type Extra struct {
	Target string // of a symbolic link
	RDev   uint64

	Xattr                   record.Xattr
	Create, Replace, Remove bool
}

// Files returns the files and folders that a record of the change has to name.
func (c *Change) Files() []*File {
	files := append(make([]*File, 0, 4), c.File)
	if c.Name != "" {
		files = append(files, c.Dir)
	}
	if c.NewDir != nil {
		files = append(files, c.NewDir)
	}
	if c.Victim != nil {
		files = append(files, c.Victim)
	}
	return files
}

// Bytes returns how many the change writes.
func (c *Change) Bytes() int64 {
	if c.Draft == nil {
		return 0
	}
	return c.Draft.Bytes()
}

func (c *Change) isLarge() bool { return c.Bytes() >= LargeWrite }

// A Contest is the reason that a write has to be sent as one side of a conflict.
type Contest uint8

// The contests.
const (
	Uncontested Contest = iota
	Changed             // the file is not in the state that it was written against
	Unlocked            // the lock that it was written under is lost
	Misplaced           // it appends, and has no file to go to, but one may now have the name
	Displaced           // the file has no name left, or never got one, so the contest is for the name
)

// An Entry is a change in the log. The log's lock guards all of it, but it does
// not change while it is in a flight, so whoever has that flight can read it.
type Entry struct {
	Change
	Number uint64     // rises with the order
	Tmp    record.Tmp // the server's temporary file in which some of its bytes are, or zero

	Late    bool // its program has been told that it is saved, or that it is not: it no longer wins over what has come since
	Contest Contest

	ordered    bool // no later change may arrive before it
	abandoned  bool // its call has failed, so it goes unless its flight has made it
	unverified bool // its draft is from an earlier process, and has not been checked

	refusals int32

	previous, next *Entry
	logged         time.Duration // since Log.epoch; zero if an earlier process did
	flight         *Flight
	parking        *parking // while the server refuses it, or one that it rests on
	refused        *refusal // the last, or nil
	waiter         *waiter
}

// isTentative reports whether the change can be withdrawn: no program has seen it.
func (e *Entry) isTentative() bool { return !e.Behind && e.Kind != record.StepWrite }

// Overlay returns what two changes of attributes do, one after the other.
func Overlay(s, then record.Set) record.Set {
	if then.HasMode {
		s.HasMode = true
		s.Mode = then.Mode.Permissions()
	}
	if then.HasUID {
		s.HasUID = true
		s.UID = then.UID
	}
	if then.HasGID {
		s.HasGID = true
		s.GID = then.GID
	}
	if then.HasATime {
		s.HasATime = true
		s.ATime = then.ATime
	}
	if then.HasMTime {
		s.HasMTime = true
		s.MTime = then.MTime
	}
	return s
}
