//go:build linux

package join

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// Of the state folders that servers on demand have left, the latest are kept
// up to these bounds. The second holds one full trash and its index.
const (
	maxFolders = 32
	maxBytes   = 1280 << 20
)

const noteName = "on-demand"

// A note marks a state folder as one that nobody has asked for by name.
type note struct {
	Dir   []byte // that was served; its name need not be text
	Bytes int64  // that the folder took
	Left  time.Time

	state string
}

// Keep exempts a state folder from Tidy, until a server on demand uses it again.
func Keep(state string) { _ = os.Remove(filepath.Join(state, noteName)) } // mostly there is none

// Tidy is for a server on demand that has closed its state folder for dir. It
// calls discard for each such folder beside that one whose directory is gone,
// or that is past the bounds.
func Tidy(state, dir string, discard func(state, dir string) error) error {
	text, failure := json.Marshal(note{Dir: []byte(dir), Bytes: spaceOf(state), Left: time.Now()})
	if failure == nil {
		failure = os.WriteFile(filepath.Join(state, noteName), text, 0o600)
	}
	var folders, bytes int64
	for _, n := range readNotes(filepath.Dir(state)) {
		_, err := os.Stat(string(n.Dir))
		if errors.Is(err, fs.ErrNotExist) || folders == maxFolders || bytes+n.Bytes > maxBytes {
			failure = errors.Join(failure, discard(n.state, string(n.Dir)))
			continue
		}
		folders++
		bytes += n.Bytes
	}
	return failure
}

// readNotes returns those of the state folders in home, the latest first.
func readNotes(home string) (notes []note) {
	entries, _ := os.ReadDir(home) // what cannot be read is left alone
	for _, e := range entries {
		n := note{state: filepath.Join(home, e.Name())}
		if text, err := os.ReadFile(filepath.Join(n.state, noteName)); err == nil && json.Unmarshal(text, &n) == nil {
			notes = append(notes, n)
		}
	}
	slices.SortFunc(notes, func(a, b note) int { return b.Left.Compare(a.Left) })
	return notes
}

func spaceOf(state string) (bytes int64) {
	_ = filepath.Walk(state, func(_ string, info fs.FileInfo, err error) error { // it never fails
		if err == nil {
			bytes += 512 * info.Sys().(*syscall.Stat_t).Blocks
		}
		return nil
	})
	return bytes
}
