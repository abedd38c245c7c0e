//go:build linux

package attic

import (
	"errors"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"sync"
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
// ID, and beside it a file with its path, which is written last. If a client
// with a key caused it, a third file has that key.
type Conflicts struct {
	state.Part
	Log *slog.Logger

	mu     sync.Mutex
	last   ConflictID // that was given out; guarded by mu
	ledger ledger     // empty until a key is first charged; guarded by mu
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

func (c *Conflicts) newID() ConflictID {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last = max(c.last+1, ConflictID(time.Now().UnixMilli()))
	for {
		fd, err := c.Part.Open(c.last.String(), unix.O_PATH)
		if err != nil {
			return c.last
		}
		fd.Close()
		c.last++
	}
}

// Keep durably keeps the version of path, of about that size, that fill writes into an empty file.
// It counts against key, unless that is empty.
func (c *Conflicts) Keep(path, key string, size int64, fill func(host.FD) error) (ConflictID, error) {
	id := c.newID()
	if key != "" {
		settle, err := c.reserve(id.String(), key, size)
		if err != nil {
			return 0, err
		}
		defer settle()
	}
	err := c.Place(size, func(overflow bool) error {
		fd, err := c.Create(id.String(), overflow)
		if err != nil {
			return err
		}
		defer fd.Close()
		err = errors.Join(fill(fd), fd.Sync())
		if err == nil && overflow {
			err = c.Sync()
		}
		if err == nil && key != "" { // not synced, since without it the conflict merely counts against nobody
			err = os.WriteFile(c.Path(id.String()+keySuffix), []byte(key), 0o600)
		}
		if err == nil {
			err = state.WriteFile(c.Path(id.String()+pathSuffix), []byte(path))
		}
		if err != nil {
			_ = c.Remove(id.String())
			_ = c.Remove(id.String() + keySuffix)
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	c.Log.Warn("conflict: kept the version that lost; see lbfs conflicts", "path", "/"+path, "id", id.String())
	return id, nil
}

// find describes a conflict, if its path is below the folder prefix.
func (c *Conflicts) find(id, prefix string) (record.Conflict, bool) {
	ms, err := strconv.ParseInt(id, 36, 64)
	if err != nil {
		return record.Conflict{}, false
	}
	full, err := os.ReadFile(c.Path(id + pathSuffix))
	path, ok := host.Within(prefix, string(full))
	if err != nil || !ok {
		return record.Conflict{}, false
	}
	fd, err := c.Part.Open(id, unix.O_PATH)
	if err != nil {
		return record.Conflict{}, false
	}
	defer fd.Close()
	size, _, err := fd.Usage()
	return record.Conflict{ID: id, Path: path, Size: size, Time: record.TimeOf(time.UnixMilli(ms))}, err == nil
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
	return c.Part.Open(id, unix.O_RDONLY)
}

// Drop discards a conflict from below the folder prefix.
func (c *Conflicts) Drop(id, prefix string) error {
	if _, ok := c.find(id, prefix); !ok {
		return errNoConflict
	}
	c.mu.Lock()
	c.ledger.remove(id)
	_ = c.Remove(id + keySuffix) // not every conflict has one
	c.mu.Unlock()
	return errors.Join(c.Remove(id), c.Remove(id+pathSuffix), c.Sync())
}
