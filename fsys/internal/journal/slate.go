//go:build linux

package journal

import (
	"os"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
)

const maxSlates = 16

// A slate is an entry file of one block that is wiped and used again. It serves
// the commits that replace nothing, which are those of new files and appends.
// Its name and its block are durable already, so a header costs one write to
// the disk, where a new file costs four.
type slate struct {
	fd   host.FD
	name string
}

func (s slate) write(block []byte) error {
	if _, err := s.fd.WriteAt(block, 0); err != nil {
		return err
	}
	return s.fd.SyncData()
}

func (j *Journal) takeSlate() (s slate, ok bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if n := len(j.slates); n > 0 {
		s, j.slates, ok = j.slates[n-1], j.slates[:n-1], true
	}
	return s, ok
}

// wipe retires the header on s, and reports whether the journal has taken s back.
func (j *Journal) wipe(s slate) bool {
	if s.write(zeroBlock[:]) != nil {
		return false
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.slates) == maxSlates {
		return false
	}
	j.slates = append(j.slates, s)
	return true
}

// Close removes the slates. No commit may be running.
func (j *Journal) Close() {
	for s, ok := j.takeSlate(); ok; s, ok = j.takeSlate() {
		_ = os.Remove(s.name) // or the next start does
		s.fd.Close()
	}
}
