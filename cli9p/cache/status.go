//go:build linux

package cache

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
)

// Status is how a cache stands. The byte counts are since it was opened.
type Status struct {
	Addr      string `json:"addr"`
	Aname     string `json:"aname"`
	Connected bool   `json:"connected"`
	Problem   string `json:"problem,omitempty"` // why it is not connected
	Plain     bool   `json:"plain"`             // the server lacks the extension

	WriteBehind bool `json:"write_behind"` // it was asked for, and the server allows it

	Offline     bool  `json:"offline"`          // it goes on without the server
	Halted      bool  `json:"halted,omitempty"` // it will not use the server until someone acts; Problem says why
	Pins        []Pin `json:"pins,omitempty"`
	SafeToLeave bool  `json:"safe_to_leave"` // it works offline, and has pins, all of which are ready

	// Unsent has each save and each refused change, and one change of each other file.
	Unsent        []Unsent `json:"unsent"` // the refused ones and then the oldest, if there are very many
	UnsentCount   int      `json:"unsent_count"`
	UnsentChanges int      `json:"unsent_changes"` // of any kind
	UnsentSeconds float64  `json:"unsent_seconds"` // since the oldest was made

	// Stranded has the folders of the cache with unsent changes for another export. See Options.AdoptUnsent.
	Stranded []string `json:"stranded,omitempty"`

	Conflicts int64 `json:"conflicts"` // that this process has run into

	Dir         string `json:"cache_dir"`
	CacheBytes  int64  `json:"cache_bytes"`
	UnsentBytes int64  `json:"unsent_bytes"`
	CacheLimit  int64  `json:"cache_limit"`

	Up   Traffic `json:"up"`
	Down Traffic `json:"down"`
}

// Traffic counts the bytes in one direction.
type Traffic struct {
	File int64 `json:"file_bytes"` // of files that were saved, or brought into the cache
	Raw  int64 `json:"raw_bytes"`  // of the messages that this and all else took
	Wire int64 `json:"wire_bytes"` // of those, compressed
}

const unsentPrefix = "unsent-"

// Unsent is a change that the server does not have yet.
type Unsent struct {
	ID    string `json:"id"`   // starts with "unsent-", which no conflict's does
	Path  string `json:"path"` // starts with a slash
	Size  int64  `json:"size"`
	File  string `json:"file"`  // in the cache; it has the bytes that were written, at their offsets. Empty for a small save that has not failed.
	Error string `json:"error"` // empty unless it has failed
}

// Status returns how the cache stands, without asking the server.
func (c *Cache) Status() Status {
	t := c.tree.Status()
	s := Status{
		Addr: c.addr, Aname: c.opts.Aname, Connected: t.Connected, Plain: !t.Extended,
		Unsent: []Unsent{}, UnsentCount: t.Unsent.Count, UnsentChanges: t.Unsent.Changes, WriteBehind: t.WritesBehind, Conflicts: t.Conflicts,
		Stranded: t.Stranded, Dir: c.opts.Dir, CacheBytes: t.Cached, UnsentBytes: t.Dirty, CacheLimit: t.Limit,
		Up:   Traffic{c.tree.Saved.Load(), t.RawSent, t.WireSent},
		Down: Traffic{c.tree.Fetched.Load(), t.RawReceived, t.WireReceived},
	}
	s.Offline = t.Offline
	s.Halted = errors.Is(t.Problem, session.ErrUnfit)
	s.Pins = c.pins()
	s.SafeToLeave = s.Offline && len(s.Pins) > 0 && !slices.ContainsFunc(s.Pins, func(p Pin) bool { return !p.Ready })
	if t.Problem != nil {
		s.Problem = t.Problem.Error()
	}
	if t.Unsent.Changes > 0 {
		s.UnsentSeconds = max(0, time.Since(t.Unsent.Oldest).Seconds())
	}
	for _, u := range t.Unsent.Listed {
		unsent := Unsent{ID: unsentPrefix + strconv.FormatUint(u.Number, 10), Path: "/" + u.Path, Size: u.Bytes, File: u.File}
		if u.Err != nil {
			unsent.Error = u.Err.Error()
		} else if u.Late && t.Problem != nil && !t.Offline {
			unsent.Error = session.ErrAway.Error()
		}
		s.Unsent = append(s.Unsent, unsent)
	}
	return s
}

// statusJSON fits the status into an extended attribute.
func (c *Cache) statusJSON() []byte {
	s := c.Status()
	return fitJSON(&s, &s.Unsent)
}

// Discard gives up an unsent change, and the later ones that rest on it.
func (c *Cache) Discard(id string) error {
	n, err := strconv.ParseUint(strings.TrimPrefix(id, unsentPrefix), 10, 64)
	if err != nil {
		return linux.ENOENT
	}
	return c.tree.Discard(n)
}

// A SyncError lists changes that the server does not have as they were made:
// those that it refuses, and those that have lost a conflict since the last Sync.
type SyncError struct {
	Files []FileProblem `json:"files"` // the first, if there are very many
	Count int           `json:"count"`
}

// A FileProblem is what has become of one change.
type FileProblem struct {
	Path    string `json:"path"` // starts with a slash
	Problem string `json:"problem"`
}

func (e *SyncError) Error() string {
	text := e.Files[0].Path + ": " + e.Files[0].Problem
	if e.Count > 1 {
		text += fmt.Sprintf(" (and %d more)", e.Count-1)
	}
	return text
}

// Sync returns when the server has, on its disk, all that was written before it,
// to files that are still open too. If some of that is refused or has lost a
// conflict, the error is a *SyncError.
func (c *Cache) Sync(ctx context.Context) error {
	troubles, count, err := c.tree.Sync(ctx)
	if err != nil || count == 0 {
		return err
	}
	failure := &SyncError{Count: count}
	for _, t := range troubles {
		failure.Files = append(failure.Files, FileProblem{"/" + t.Path, t.Err.Error()})
	}
	return failure
}

// syncJSON fits the outcome of Sync into an extended attribute.
func (c *Cache) syncJSON(ctx context.Context) []byte {
	var outcome struct {
		SyncError
		Failure string `json:"failure,omitempty"` // why it could not finish
	}
	err := c.Sync(ctx)
	if problems, ok := errors.AsType[*SyncError](err); ok {
		outcome.SyncError = *problems
	} else if err != nil {
		outcome.Failure = err.Error()
	}
	return fitJSON(&outcome, &outcome.Files)
}

// fitJSON encodes v in no more than an extended attribute holds, by shortening a list in it.
func fitJSON[T any](v any, list *[]T) []byte {
	for {
		b, _ := json.Marshal(v) // it has nothing that cannot be encoded
		if len(b) <= 64<<10 || len(*list) == 0 {
			return b
		}
		*list = (*list)[:len(*list)/2]
	}
}
