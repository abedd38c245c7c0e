//go:build linux

package edition

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
)

// A file has a line of JSON for each note. A later one replaces an earlier on the same inode.
type file struct {
	name string

	mu      sync.Mutex // guards the rest; taken before Table.mu
	lines   int
	isSound bool // it ends with a whole line, and lacks none
}

// A line has the path as bytes, since JSON's strings cannot hold them all.
type line struct {
	*note
	Path []byte
}

// read passes over what a crash has left half written.
func (f *file) read(each func(*note)) error {
	data, err := os.ReadFile(f.name)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	for text := range bytes.Lines(data) {
		l := line{note: &note{}}
		if json.Unmarshal(text, &l) == nil {
			l.note.Path = string(l.Path)
			each(l.note)
		}
	}
	return err
}

// needsRewrite reports whether a table with that many notes is to be written whole. It needs f.mu.
func (f *file) needsRewrite(notes int) bool { return !f.isSound || f.lines > 4*notes+4096 }

// write adds notes, or with isWhole replaces the file. It needs f.mu.
func (f *file) write(notes []*note, isWhole bool) (err error) {
	if len(notes) == 0 && !isWhole {
		return nil
	}
	var data []byte
	for _, n := range notes {
		text, _ := json.Marshal(line{n, []byte(n.Path)}) // it has only numbers and bytes
		data = append(append(data, text...), '\n')
	}
	if isWhole {
		f.lines = 0
		err = state.WriteFile(f.name, data)
	} else {
		err = f.append(data)
	}
	f.lines += len(notes)
	f.isSound = err == nil
	return err
}

func (f *file) append(data []byte) error {
	fd, err := host.OpenPath(f.name, unix.O_WRONLY|unix.O_APPEND)
	if err != nil {
		return err
	}
	defer fd.Close()
	return errors.Join(fd.Append(data), fd.SyncData())
}
