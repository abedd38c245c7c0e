//go:build linux

package attic

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const pathSuffix = ".path"

var errNoConflict = &record.Error{Errno: linux.ENOENT, Text: "there is no such conflict"}

// Conflicts is a folder of the versions that lost. Each is a file named by its
// ID, and beside it a file with its path, which is written last.
type Conflicts struct {
	Dir string
	Log *slog.Logger
}

// A ConflictID is the time of the conflict in milliseconds. Zero is none.
type ConflictID uint64

func (id ConflictID) String() string {
	if id == 0 {
		return ""
	}
	return strconv.FormatUint(uint64(id), 36)
}

// ParseConflictID is the inverse of String. It returns zero for what is not an ID.
func ParseConflictID(text string) ConflictID {
	id, err := strconv.ParseUint(text, 36, 64)
	if err != nil {
		return 0
	}
	return ConflictID(id)
}

// Keep durably keeps the version of path that fill writes into an empty file.
func (c *Conflicts) Keep(path string, fill func(host.FD) error) (ConflictID, error) {
	for id := ConflictID(time.Now().UnixMilli()); ; id++ {
		name := filepath.Join(c.Dir, id.String())
		fd, err := host.OpenPath(name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
		if errors.Is(err, fs.ErrExist) {
			continue
		} else if err != nil {
			return 0, err
		}
		err = errors.Join(fill(fd), fd.Sync())
		if fd.Close(); err == nil {
			err = state.WriteFile(name+pathSuffix, []byte(path))
		}
		if err != nil {
			_ = os.Remove(name)
			return 0, err
		}
		c.Log.Warn("conflict: kept the version that lost; see lbfs conflicts", "path", "/"+path, "id", id.String())
		return id, nil
	}
}

// find describes a conflict, if its path is below the folder prefix.
func (c *Conflicts) find(id, prefix string) (record.Conflict, bool) {
	ms, err := strconv.ParseInt(id, 36, 64)
	if err != nil {
		return record.Conflict{}, false
	}
	full, err1 := os.ReadFile(filepath.Join(c.Dir, id+pathSuffix))
	info, err2 := os.Stat(filepath.Join(c.Dir, id))
	path, ok := host.Within(prefix, string(full))
	if err1 != nil || err2 != nil || !ok {
		return record.Conflict{}, false
	}
	return record.Conflict{ID: id, Path: path, Size: info.Size(), Time: record.TimeOf(time.UnixMilli(ms))}, true
}

// List returns up to limit conflicts from below the folder prefix, after the given ID.
func (c *Conflicts) List(prefix, after string, limit int) ([]record.Conflict, error) {
	var found []record.Conflict
	room := record.MaxData // for paths
	names, err := os.ReadDir(c.Dir)
	for _, e := range names {
		if id, ok := strings.CutSuffix(e.Name(), pathSuffix); ok && id > after && len(found) < limit && room > 0 {
			if k, ok := c.find(id, prefix); ok {
				found, room = append(found, k), room-len(k.Path)
			}
		}
	}
	return found, err
}

// Open opens a conflict from below the folder prefix.
func (c *Conflicts) Open(id, prefix string) (host.FD, error) {
	if _, ok := c.find(id, prefix); !ok {
		return host.None, errNoConflict
	}
	return host.OpenPath(filepath.Join(c.Dir, id), unix.O_RDONLY)
}

// Drop discards a conflict from below the folder prefix.
func (c *Conflicts) Drop(id, prefix string) error {
	if _, ok := c.find(id, prefix); !ok {
		return errNoConflict
	}
	return errors.Join(os.Remove(filepath.Join(c.Dir, id)), os.Remove(filepath.Join(c.Dir, id+pathSuffix)), state.Sync(c.Dir))
}
