//go:build linux

package temp

import (
	"fmt"
	"math"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A usage is what some of the files take.
type usage struct{ space, files int64 }

func (u usage) plus(more usage) usage { return usage{u.space + more.space, u.files + more.files} }

func (u usage) negated() usage { return usage{-u.space, -u.files} }

// charge adds to what a key holds, and all together. It needs s.mu.
func (s *Store) charge(key string, more usage) {
	s.total = s.total.plus(more)
	s.byKey[key] = s.byKey[key].plus(more)
	if s.byKey[key] == (usage{}) {
		delete(s.byKey, key)
	}
}

// A demand is a key's wish for more room.
type demand struct {
	key      string // empty for a client that needs none, which has no share to keep to
	more     usage
	diskFree int64
}

// newDemand asks the disk, so it is called without s.mu.
func (s *Store) newDemand(key string, bytes int64) demand {
	d := demand{key: key, more: usage{space: bytes}, diskFree: math.MaxInt64 / 2}
	if key != "" && bytes > 0 {
		d.diskFree = s.part.Free()
	}
	return d
}

// refusal returns why a demand cannot be met, or nil, if all files take total and the key's own.
func (s *Store) refusal(d demand, total, own usage) error {
	total, own = total.plus(d.more), own.plus(d.more)
	wantsSpace, wantsFile := d.more.space > 0, d.more.files > 0
	if wantsSpace && total.space > s.limit || wantsFile && total.files > maxFiles {
		return s.errFull()
	}
	left := s.limit - total.space
	if d.more.space <= d.diskFree { // or else the disk will say so itself
		left = min(left, d.diskFree-d.more.space)
	}
	if d.key != "" && (wantsSpace && !state.WithinShare(own.space, left) || wantsFile && !state.WithinShare(own.files, maxFiles-total.files)) {
		return &record.Error{Errno: linux.EDQUOT, Text: "this key's unfinished uploads have their share of the server's space; free its disk, or raise its --temp-size"}
	}
	return nil
}

// refusalOnceCleared is refusal as if the abandoned files were gone, except the one called kept. It needs s.mu.
func (s *Store) refusalOnceCleared(d demand, kept Name) error {
	total, own := s.total, s.byKey[d.key]
	for name, e := range s.files {
		if name == kept || e.users > 0 || time.Since(e.used) <= abandoned {
			continue
		}
		total = total.plus(e.usage().negated())
		d.diskFree += e.space
		if e.key == d.key {
			own = own.plus(e.usage().negated())
		}
	}
	return s.refusal(d, total, own)
}

func (s *Store) errFull() error {
	return &record.Error{Errno: linux.EDQUOT, Text: fmt.Sprintf(
		"the server's space for uploads is full (its limits are %d bytes and %d files); raise its --temp-size", s.limit, maxFiles)}
}

// CheckRoom fails if a key's file cannot come to hold n bytes, and otherwise returns how many it lacks.
func (s *Store) CheckRoom(name Name, key string, n int64) (lacking int64, err error) {
	if n > s.limit {
		return 0, s.errFull()
	}
	d := s.newDemand(key, n)
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.files[name]; e != nil {
		d.more.space = max(0, n-e.space)
	}
	return d.more.space, s.refusalOnceCleared(d, name)
}
