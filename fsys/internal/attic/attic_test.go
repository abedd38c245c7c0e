//go:build linux

package attic

import (
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A server must be able to read what the release before it left.
func TestTheFormatOfAConflictIsFixed(t *testing.T) {
	c := &Conflicts{Part: state.Part{Dir: t.TempDir()}, Log: slog.New(slog.DiscardHandler)}
	for name, text := range map[string]string{"loyw3v28": "lost", "loyw3v28.path": "d/f", "loyw3v29": "unfinished"} {
		if err := os.WriteFile(filepath.Join(c.Dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	id, err := c.Keep("e/g", "", 5, func(fd host.FD) error { return fd.Append([]byte("later")) })
	if err != nil {
		t.Fatal(err)
	}
	want := []record.Conflict{{ID: "loyw3v28", Path: "f", Size: 4, Time: record.Time{Sec: 1_700_000_000}}}
	if got, err := c.List("d", "", 9); err != nil || !slices.Equal(got, want) {
		t.Error(got, err)
	}
	if got, err := c.List("", "loyw3v28", 9); err != nil || len(got) != 1 || got[0].ID != id.String() || got[0].Path != "e/g" {
		t.Error(got, err)
	}
}
