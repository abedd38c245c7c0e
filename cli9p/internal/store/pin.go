//go:build linux

package store

// The copies of a pinned tree are never dropped. They are told by their paths, so
// that holds from the start of the process.

import (
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// MaxPinnedFiles leaves room among the copies for others.
const MaxPinnedFiles = maxBlobs * 3 / 4

// Within reports whether path is top, or below it. Both are from the export's root.
func Within(top, path string) bool {
	rest, ok := strings.CutPrefix(path, top)
	return top == "" || ok && (rest == "" || rest[0] == '/')
}

// Pins returns the paths that are pinned.
func (s *Store) Pins() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.pins)
}

// SetPins durably replaces them.
func (s *Store) SetPins(paths []string) error {
	pins := make([][]byte, len(paths)) // JSON's strings cannot hold every path
	for i, path := range paths {
		pins[i] = []byte(path)
	}
	if err := s.writeNote(pinsNote, pins); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pins = slices.Clone(paths)
	return nil
}

func (s *Store) loadPins() {
	var pins [][]byte
	s.readNote(pinsNote, &pins)
	for _, path := range pins {
		s.pins = append(s.pins, string(path))
	}
}

// isPinned needs s.mu.
func (s *Store) isPinned(b *Blob) bool {
	return b.Path != "" && s.byPath[b.Path] == b && slices.ContainsFunc(s.pins, func(top string) bool { return Within(top, b.Path) })
}

// HasAt is Has, and notes that the version is now at path.
func (s *Store) HasAt(a *record.Attr, path string) bool {
	s.mu.Lock()
	if b := s.byStamp[a.Stamp()]; b != nil && s.byPath[path] != b {
		s.name(b, b.Stamp, path)
	}
	s.mu.Unlock()
	return s.Has(a)
}

// ForgetPaths stops taking copies to be below top, unless they are at one of the paths that are still there.
func (s *Store) ForgetPaths(top string, there map[string]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for path, b := range s.byPath {
		if path != "" && Within(top, path) && !there[path] && b.refs == 0 {
			s.name(b, b.Stamp, "")
		}
	}
}

// KeepForOffline says that the cache may have to stand in for the server. No listing
// is dropped from then on, and no copy while isDetached, which must not block, reports true.
func (s *Store) KeepForOffline(isDetached func() bool) { s.isDetached.Store(&isDetached) }

func (s *Store) mayDropCopies() bool {
	isDetached := s.isDetached.Load()
	return isDetached == nil || !(*isDetached)()
}

func (s *Store) mayDropListings() bool { return s.isDetached.Load() == nil && len(s.Pins()) == 0 }

// Room returns how many bytes the copies may take.
func (s *Store) Room() int64 { return s.room() }

// Flush makes the copies and listings so far survive a power cut, as far as the disk allows.
func (s *Store) Flush() {
	s.save()
	if dir, err := unix.Open(s.folder.dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Syncfs(dir) // what is lost fails its checksum
		unix.Close(dir)
	}
}
