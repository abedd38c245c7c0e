//go:build linux

package fsys

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/fsys/internal/temp"
)

// Discard removes the state folder of an export of dir. If that holds something
// that a client or a recovery may need, such as a conflict, only its trash and
// its index go. A folder that a server is using is left alone.
func Discard(stateFolder, dir string) error {
	folder, err := state.OpenIdle(stateFolder)
	if errors.Is(err, state.ErrBusy) || errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer folder.Close()
	if isNeeded(folder, dir) {
		return errors.Join(os.RemoveAll(folder.Path("trash")), os.RemoveAll(folder.Path("index")))
	}
	return folder.Remove()
}

// isNeeded errs on the side of yes.
func isNeeded(folder *state.Folder, dir string) bool {
	for _, part := range []string{"conflicts", "journal", "holders"} {
		if entries, err := os.ReadDir(folder.Path(part)); err != nil || len(entries) > 0 {
			return true
		}
	}
	uploads, err := os.ReadDir(folder.Path("temp"))
	if err != nil {
		return true
	}
	for _, upload := range uploads {
		if info, err := upload.Info(); err != nil || time.Since(info.ModTime()) < temp.Expiry {
			return true
		}
	}
	if overflow, _ := os.ReadFile(folder.Path("overflow")); len(overflow) > 0 { // without the name, nothing is found there
		if _, err := os.Lstat(filepath.Join(dir, string(overflow))); !errors.Is(err, os.ErrNotExist) {
			return true
		}
	}
	log, err := once.Open(folder.Path("once"), slog.New(slog.DiscardHandler))
	if err != nil {
		return true
	}
	defer log.Close()
	return !log.IsEmpty()
}
