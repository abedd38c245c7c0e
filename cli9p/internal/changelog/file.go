//go:build linux

package changelog

import (
	"slices"
	"strings"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A File is a file or folder that changes are about, as the server has it before
// any of them. Log.mu guards all but View.
type File struct {
	// View is for the package's user, who guards it. It lives as long as the File.
	View any

	log    *Log
	number uint64

	dir  *File  // nil for the root
	name string // or a path from dir, if the folders between are not known
	attr record.Attr
	ino  uint64
	pin  record.Pin
	lost bool // another took the name that it was to be made under

	mending  bool // its refused changes are not to be tried again
	followed bool // it has been moved on the server, which has changed its stamp

	entries []*Entry // that have it as their File or Victim, in order
	inside  int      // entries that have it as their Dir or NewDir
	savedIn uint64   // the segment that has its present record, or zero
}

// A Description is what the log knows of a File.
type Description struct {
	Number uint64
	Dir    *File
	Name   string

	// Attr is the state that its first change was made against. The ID is zero until the server has made it.
	Attr record.Attr
	Ino  uint64 // the inode number that this client gave it, or zero
	Pin  record.Pin
	Lost bool // it will never be made: what is written to it can only be kept as a conflict
}

// NewFile returns a file that is in dir under name, or is to be made there if attr has no ID.
func (l *Log) NewFile(dir *File, name string, attr record.Attr, ino uint64) *File {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastFile++
	return &File{log: l, number: l.lastFile, dir: dir, name: name, attr: attr, ino: ino}
}

// Describe returns what the log knows of f.
func (f *File) Describe() Description {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	return Description{f.number, f.dir, f.name, f.attr, f.ino, f.pin, f.lost}
}

// Path returns where the server has f, or will make it.
func (f *File) Path() string {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	return f.path()
}

func (f *File) path() string {
	var names []string
	for ; f.dir != nil; f = f.dir {
		names = append(names, f.name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// Move says where the server has f.
func (f *File) Move(dir *File, name string) {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	f.move(dir, name)
}

func (f *File) move(dir *File, name string) {
	if f.dir == dir && f.name == name {
		return
	}
	for above := dir; above != nil; above = above.dir {
		if above == f { // news from before and after others' renames could tie a loop
			return
		}
	}
	f.dir = dir
	f.name = name
	f.savedIn = 0
}

// Rebase says that f's changes are good for the state attr of the server's.
func (f *File) Rebase(attr record.Attr) {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	f.rebase(attr)
}

func (f *File) rebase(attr record.Attr) {
	if attr.ID != f.attr.ID || !attr.Mode.IsDir() && attr != f.attr {
		f.savedIn = 0
	}
	f.attr = attr
	f.lost = false
}

// SetPin says under which pin the server holds f, if any.
func (f *File) SetPin(pin record.Pin) {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	f.pin = pin
}

// HasChanges reports whether any change in the log is about f, or about an entry of it.
func (f *File) HasChanges() bool {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	return len(f.entries) > 0 || f.inside > 0
}

// LastWrite returns the last entry that has bytes for f, or nil.
func (f *File) LastWrite() *Entry {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	for _, e := range slices.Backward(f.entries) {
		if e.Draft != nil && e.File == f {
			return e
		}
	}
	return nil
}

// Refusal returns why the last entry that has bytes for f is parked, or nil.
func (f *File) Refusal() error {
	e := f.LastWrite()
	if e == nil {
		return nil
	}
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	return e.parkedFor()
}

// Replaces returns the file that a change in the log renames f over, or nil.
func (f *File) Replaces() *File {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	for _, e := range f.entries {
		if e.Kind == record.StepRename && e.File == f && e.Victim != nil {
			return e.Victim
		}
	}
	return nil
}

// isMade reports whether the server has had f.
func (f *File) isMade() bool { return f.attr.ID != record.ID{} }
