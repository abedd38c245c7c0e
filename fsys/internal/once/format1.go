//go:build linux

package once

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A line1 is the unit of format 1's one file: these fields, little-endian.
type line1 struct {
	Key
	Floor         uint64
	Time          int64
	Phase         Phase
	File          Mark
	Before, After record.Stamp
	Conflict      uint64
	CRC           uint32 // of the rest
}

// convertFormat1 takes over the changes in the file of format 1, if there is one, and removes it.
func (l *Log) convertFormat1(dir string) error {
	name := filepath.Join(dir, "log")
	b, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	for text := range slices.Chunk(b, binary.Size(line1{})) {
		var ln line1
		_, err := binary.Decode(text, binary.LittleEndian, &ln)
		if err != nil || ln.CRC != crc32.ChecksumIEEE(text[:len(text)-4]) {
			continue
		}
		o := Outcome{Phase: ln.Phase, File: ln.File, Before: ln.Before, After: ln.After, Conflict: ln.Conflict}
		l.apply(&entry{kind: kindOutcome, Key: ln.Key, floor: ln.Floor, time: ln.Time, outcome: o})
	}
	if err := l.files.rewrite(l.live()); err != nil {
		return err
	}
	return errors.Join(os.Remove(name), state.Sync(dir))
}
