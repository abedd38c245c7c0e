//go:build linux

package host

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxSyncing = 32        // files that one SyncSet syncs at once, so that the disk can merge their flushes
	fewFiles   = 8         // are synced one by one, whatever else is dirty
	syncCost   = 256 << 10 // bytes that a disk writes in about the time that it takes to sync one file
)

// A syncKind says how a file system can be made durable with few flushes.
type syncKind uint8

const (
	syncEach    syncKind = iota // only file by file
	syncWhole                   // also all at once, with syncfs
	syncOrdered                 // it journals its changes in order, so syncing one syncs those before it
)

func syncKindOf(fs *unix.Statfs_t, dev uint64) syncKind {
	switch uint32(fs.Type) {
	case unix.XFS_SUPER_MAGIC, unix.TMPFS_MAGIC:
		return syncOrdered
	case unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC:
		return syncWhole
	case unix.EXT4_SUPER_MAGIC:
		if hasJournal(dev) {
			return syncOrdered
		}
		return syncWhole
	}
	return syncEach
}

// hasJournal reports whether the ext4 file system on a device is known to have a journal.
func hasJournal(dev uint64) bool {
	device, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(dev), unix.Minor(dev)))
	if err != nil {
		return false
	}
	task, err := os.ReadFile(filepath.Join("/sys/fs/ext4", filepath.Base(device), "journal_task"))
	return err == nil && !strings.HasPrefix(string(task), "<none>")
}

// SameVolume reports whether two files are known to be on one file system.
func SameVolume(a, b record.ID) bool { return a.Ino>>lowBits == b.Ino>>lowBits }

// A SyncSet collects what has changed on one file system, and makes it durable
// with as few flushes of the disk as that file system allows. It borrows the
// descriptors that it is given, until Sync returns.
type SyncSet struct {
	kind  syncKind
	near  FD    // a folder on the file system, or None
	bytes int64 // written since the last Order

	unordered []FD // written since the last Order
	changed   []FD // what Sync must sync besides
}

// NewSyncSet returns an empty set for the file system of the file id.
func (t *Tree) NewSyncSet(id record.ID) *SyncSet {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return &SyncSet{kind: t.taken[id.Ino>>lowBits].sync, near: None}
}

// Ordered reports whether a power cut leaves a prefix of the changes to names and attributes.
func (s *SyncSet) Ordered() bool { return s.kind == syncOrdered }

// Wrote adds an open file, to which about n bytes have been written.
func (s *SyncSet) Wrote(fd FD, n int64) {
	s.unordered = append(s.unordered, fd)
	s.bytes += n
}

// Changed adds the files or folders whose attributes or entries one call has changed.
func (s *SyncSet) Changed(fds ...FD) {
	if s.Ordered() {
		s.changed = append(s.changed[:0], fds[0])
		return
	}
	s.changed = append(s.changed, fds...)
}

// MayHaveChanged is Changed for a call that the file system may have found nothing to do for.
func (s *SyncSet) MayHaveChanged(fd FD) { s.changed = append(s.changed, fd) }

// Near names a folder through which Sync can reach files that cannot be opened.
func (s *SyncSet) Near(dir FD) { s.near = dir }

// Order sees to it that no later change reaches the disk before the bytes written so far.
func (s *SyncSet) Order() error {
	files := s.unordered
	if len(files) == 0 {
		return nil
	}
	s.unordered = nil
	defer func() { s.bytes = 0 }()
	if !s.Ordered() {
		return s.syncAll(files)
	}
	// The journal flushes the disk before each commit, so it is enough that the disk has the bytes.
	s.changed = append(s.changed, files...)
	startAll(files)
	for _, fd := range files {
		const wait = unix.SYNC_FILE_RANGE_WAIT_BEFORE | unix.SYNC_FILE_RANGE_WRITE | unix.SYNC_FILE_RANGE_WAIT_AFTER
		if err := unix.SyncFileRange(int(fd), 0, 0, wait); err != nil {
			return err
		}
	}
	return nil
}

func startAll(files []FD) {
	if len(files) > 1 {
		for _, fd := range files {
			fd.StartSync(record.Range{})
		}
	}
}

// Sync makes all of the set durable, and empties it.
func (s *SyncSet) Sync() error {
	defer func() { *s = SyncSet{kind: s.kind, near: None} }()
	files := slices.Concat(s.changed, s.unordered)
	slices.Sort(files)
	files = slices.Compact(files)
	if s.Ordered() && len(files) > 2 {
		if err := s.Order(); err != nil {
			return err
		}
		if err := s.commitJournal(); !errors.Is(err, errCannotOpen) {
			return err
		}
	}
	return s.syncAll(files)
}

// commitJournal syncs all changes so far on an ordered file system, by making
// a newer one that leaves no trace.
func (s *SyncSet) commitJournal() error {
	newer, err := open(s.near, ".", unix.O_TMPFILE|unix.O_WRONLY, 0)
	if err != nil {
		return errCannotOpen
	}
	defer newer.Close()
	return newer.Sync()
}

func (s *SyncSet) syncAll(files []FD) error {
	switch {
	case len(files) == 0:
		return nil
	case len(files) == 1:
		return s.syncOne(files[0])
	case len(files) > fewFiles && s.kind != syncEach && dirtyBytes() < s.bytes+int64(len(files))*syncCost:
		if err := syncFS(append(files, s.near)...); !errors.Is(err, errCannotOpen) {
			return err
		}
	}
	startAll(files)
	var syncing errgroup.Group
	syncing.SetLimit(maxSyncing)
	for _, fd := range files {
		syncing.Go(func() error { return s.syncOne(fd) })
	}
	return syncing.Wait()
}

func (s *SyncSet) syncOne(fd FD) error {
	err := fd.syncHeld()
	if !errors.Is(err, errCannotOpen) {
		return err
	}
	if s.kind == syncEach || s.near == None { // such as NFS, which has done it already
		return nil
	}
	if s.Ordered() {
		if err := s.commitJournal(); !errors.Is(err, errCannotOpen) {
			return err
		}
	}
	if err := syncFS(s.near); !errors.Is(err, errCannotOpen) {
		return err
	}
	return nil
}

var errCannotOpen = errors.New("the file cannot be opened")

// syncHeld syncs a file that need not be open.
func (fd FD) syncHeld() error {
	err := fd.Sync()
	if errors.Is(err, unix.EBADF) {
		opened, refusal := fd.Open(unix.O_RDONLY)
		if refusal != nil {
			return errCannotOpen
		}
		defer opened.Close()
		err = opened.Sync()
	}
	if errors.Is(err, unix.EINVAL) { // some file systems cannot sync folders
		return nil
	}
	return err
}

// syncFS syncs the file system of the first of files that can be opened.
func syncFS(files ...FD) error {
	for _, fd := range files {
		if opened, err := fd.Open(unix.O_RDONLY); err == nil {
			defer opened.Close()
			return unix.Syncfs(int(opened))
		}
	}
	return errCannotOpen
}

// dirtyBytes returns how much a syncfs may have to write, counting other programs' data.
func dirtyBytes() (total int64) {
	info, err := os.ReadFile("/proc/meminfo")
	if err != nil {
		return 1 << 62
	}
	for _, field := range []string{"\nDirty:", "\nWriteback:"} {
		var kiB int64
		_, rest, _ := strings.Cut(string(info), field)
		_, _ = fmt.Sscan(rest, &kiB) // zero if it is missing
		total += kiB << 10
	}
	return total
}
