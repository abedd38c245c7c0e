package local

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/windows"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const nonBlocking = 0

// tryLock reports whether nobody else holds f. The byte that it locks is beyond any file's end.
func tryLock(f *os.File) bool {
	const flags = windows.LOCKFILE_EXCLUSIVE_LOCK | windows.LOCKFILE_FAIL_IMMEDIATELY
	err := windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, &windows.Overlapped{OffsetHigh: 1<<31 - 1})
	return !errors.Is(err, windows.ERROR_LOCK_VIOLATION)
}

func isPrivate(fs.FileInfo) bool { return true }

// SyncDir does nothing: Windows cannot sync a folder.
func SyncDir(Dir) error { return nil }

// describe adds nothing: files have no numbers for their owners here.
func describe(*record.Attr, fs.FileInfo) {}

// setLinkTime does nothing, as os.Root would set the time of what the link leads to.
func setLinkTime(Dir, string, record.Time) error { return nil }
