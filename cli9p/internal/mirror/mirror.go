// Package mirror makes one tree like another. It is the engine of get, put and
// rsync: it decides what is to be done, and in which order. It knows neither
// disks nor the network, which are behind a Source, a Dest and a Carrier.
//
// A copy goes through these stages:
//
//  1. scan.go lists both sides, many folders at a time, and pairs their entries.
//  2. walk.go follows the scan in the order of the names. For each pair, entry.go
//     decides, tells the caller, and starts a task.
//  3. move.go renames the old folders that the scan has found under new names.
//  4. New files go last, once extras.go knows which old files they may have been.
//  5. delete.go removes what the source lacks, if all of the source could be read.
//  6. The folders get their modes and times, which the tasks have disturbed.
package mirror

import (
	"context"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A File is a path in a Source or a Dest, and what is there.
type File = files.File

// A Source is a tree that can be looked at. Its paths have slashes. It is safe
// for concurrent use.
type Source interface {
	// Stat describes a file. With follow, the result is what a symbolic link
	// leads to, under a path by which that can be read.
	Stat(ctx context.Context, path string, follow bool) (File, error)

	// List returns a folder's entries, sorted, each name one harmless element.
	// A regular file that has the mode, size and time of the entry of its name
	// in like may be returned with only those, and what Thorough adds.
	List(ctx context.Context, dir string, like []record.Entry) ([]record.Entry, error)

	// Thorough reports whether every entry that List returns has its owner, its
	// group, its number of links and HasXattrs.
	Thorough() bool

	Xattrs(ctx context.Context, f File) ([]record.Xattr, error)

	// Volume returns a number for the file system that holds a folder.
	Volume(ctx context.Context, dir string) (uint64, error)

	// Far reports whether each call costs a round trip.
	Far() bool

	// Show returns a path as messages give it.
	Show(path string) string
}

// An AheadLister is a Source that can list a folder together with those below it.
type AheadLister interface {
	// ListAhead is List for a caller that will go on to list all that is below dir.
	ListAhead(ctx context.Context, dir string) ([]record.Entry, error)
}

// A Dest is a tree that can be changed. No method follows a symbolic link.
type Dest interface {
	Source

	// User returns whose rights the changes are made with. The primary group comes first.
	User() (p9.UID, []p9.GID)

	// Make makes a file that is not a regular one, with the mode, target and
	// device number in f, and then applies set. With replace, it takes the
	// place of something other than a folder, in one step.
	Make(ctx context.Context, f File, set record.Set, replace bool) error

	// Link gives the file at old a new name. replace is as for Make.
	Link(ctx context.Context, old, path string, replace bool) error

	// Move gives the folder at old a name that is free.
	Move(ctx context.Context, old, path string) error

	Remove(ctx context.Context, f File) error
	Set(ctx context.Context, f File, set record.Set) error
	SetXattr(ctx context.Context, f File, x record.Xattr, remove bool) error

	// Sync is called for each folder whose names have changed, after the last change.
	Sync(ctx context.Context, dir string) error
}

// An EarlyMaker is a Dest that can make a folder together with the one above it.
type EarlyMaker interface {
	// MakeEarly is Make for a folder whose parent is being made. If it reports
	// that it has not made it, Make is called once the parent is there.
	MakeEarly(ctx context.Context, f File) bool
}

// A Carrier moves the contents of regular files from a Source to a Dest. It
// marks the errors that are about the source with OfSource.
type Carrier interface {
	Carry(context.Context, *Transfer) (Carried, error)

	// Same reports whether two files of one size have the same bytes.
	Same(ctx context.Context, src, dst File) (bool, error)
}

// A FolderMatcher is a Carrier that can compare all files of a folder at once.
type FolderMatcher interface {
	// MatchFolder is given a folder of each side, and the entries of the near one,
	// sorted. If the regular files of both have the same names, modes, times and
	// bytes, it returns the far one's entries, as List does.
	MatchFolder(ctx context.Context, src, dst string, near []record.Entry) (far []record.Entry, ok bool)
}

// A Transfer is one regular file to be copied.
type Transfer struct {
	Src  File
	Dst  File // what is in its place, if anything, is not a folder
	Twin File // if it exists: another file of the Dest, which probably has the same bytes

	// Crowded says that the source's folder has files with names like those of
	// unfinished downloads, so that none in the destination may be taken for one.
	Crowded bool

	// Set always has the mode. If it has a time, the copy gets that of the
	// version which was read.
	Set record.Set

	Progress func(n int64) // told of bytes that have been dealt with, from any goroutine
}

// Carried is what became of a Transfer.
type Carried struct {
	Size    int64 // of the version that was copied
	InPlace bool  // no name in the folder has changed
	Flaw    error // why the copy lacks some of its attributes, or nil
}

// A Check is how a regular file is found to be up to date.
type Check int

// The checks. All want the same size.
const (
	ByTime     Check = iota // as exactly as the destination keeps times
	BySeconds               // whole seconds of the time
	BySize                  // nothing more
	ByContents              // Carrier.Same
	Never                   // every file is given to the Carrier
)

// Options say what is copied, and what is kept of it.
type Options struct {
	Recursive     bool // the folders in a folder are filled too
	OneFileSystem bool // but not those on which another is mounted
	Follow        bool // symbolic links count as what they lead to

	Links, Devices, Specials bool // these are copied, and not passed over

	Perms, Times, LinkTimes bool
	Owner, Group            bool // as far as the Dest's user may give them
	HardLinks, Xattrs       bool
	Umask                   p9.FileMode // for new files without Perms, unless their folder has a default access list

	Check        Check
	OnlyNewer    bool // a regular file with a later time than its source is left
	OnlyNew      bool // what exists is left
	OnlyExisting bool // nothing new is made

	// KeepTypes refuses to replace anything by a file of another type, except
	// that regular files and symbolic links give way to what is not a folder.
	KeepTypes bool

	// Distrust makes no devices, sockets, or files that are setuid or setgid.
	Distrust bool

	Delete    bool
	MaxDelete *int // nil for no limit

	// Hide leaves a file of the source out, and Protect keeps one of the
	// destination from being deleted. They get its name from the top of the
	// copy, on any goroutine. Either may be nil.
	Hide, Protect func(name string, isDir bool) bool

	// Selective says that those two may keep the copy out of folders that are
	// large, or that must not be looked into. So no tree is listed ahead.
	Selective bool

	DryRun bool
}

// An Action is what is done about a name.
type Action int

// The actions.
const (
	Keep    Action = iota // the file stays, though its attributes may change
	Send                  // a regular file's contents are copied
	Create                // a file of another type is made
	Link                  // it becomes another name of Change.LinkTo
	Delete                // it is removed from the destination
	Leave                 // an option says to leave it alone
	Skip                  // files of its type are not copied
	Blocked               // a folder is not deleted, as something in it stays
)

// A Change is the decision about one name.
type Change struct {
	Name   string // from the top of the copy, which is ""
	Attr   record.Attr
	Action Action
	LinkTo string

	New bool // nothing of its type was there

	// What differed, and is brought in line.
	Contents, Size, Time, Perms, Owner, Group, Xattrs bool

	// Succeeds, unless nil, waits for a file to be sent, made, linked or deleted,
	// and reports whether it was. It must not be called within OnChange.
	Succeeds func() bool
}

// Alters reports whether any attribute changes.
func (c *Change) Alters() bool { return c.Time || c.Perms || c.Owner || c.Group || c.Xattrs }
