//go:build linux

package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
)

// ErrFull is in the error for a pack that does not fit.
var ErrFull = errors.New("no room")

// Put stores a pack of the given size durably, within its owner's quota. If
// the pack is here already, Put only takes over a higher degree.
//
// fetch is called with no lock held, at most once, and only after room has been
// set aside. It must check what it returns against the label. Puts of one pack
// run one at a time.
func (s *Store) Put(label pack.Label, size, quota int64, fetch func() ([]byte, error)) error {
	a, done, err := s.beginPut(label)
	if err != nil {
		return err
	}
	defer done()
	if held, err := s.Label(label.Owner, label.ID); err == nil {
		if held.Degree >= label.Degree {
			return nil
		}
		return s.relabel(label)
	}

	if err := s.promise(a, size, quota); err != nil {
		return err
	}
	e, err := s.write(label, size, fetch)

	s.mu.Lock()
	defer s.mu.Unlock()
	a.incoming -= size
	s.incoming -= size
	if err != nil {
		return err
	}
	if damaged := a.packs[label.ID]; damaged != nil && damaged.label != label {
		os.Remove(s.packFile(damaged.label))
	}
	s.insert(a, e)
	return nil
}

// beginPut waits until no other Put of the pack is running.
func (s *Store) beginPut(label pack.Label) (a *account, done func(), err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a, err = s.account(label.Owner)
	if err != nil {
		return nil, nil, err
	}
	for a.arriving[label.ID] != nil {
		other := a.arriving[label.ID]
		s.mu.Unlock()
		<-other
		s.mu.Lock()
	}
	ended := make(chan struct{})
	a.arriving[label.ID] = ended
	return a, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(a.arriving, label.ID)
		close(ended)
	}, nil
}

// promise sets room aside.
func (s *Store) promise(a *account, size, quota int64) error {
	free := s.diskFree()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.used+s.incoming+size > s.offer:
		return fmt.Errorf("%w: the space that it offers is used up", ErrFull)
	case a.used+a.incoming+size > quota:
		return fmt.Errorf("%w: the owner's quota is used up", ErrFull)
	case s.incoming+size > free:
		return fmt.Errorf("%w: its disk is full", ErrFull)
	case len(a.packs)+len(a.arriving) > pack.MaxCopies:
		return fmt.Errorf("%w: it keeps at most %d packs of one owner", ErrFull, pack.MaxCopies)
	}
	a.incoming += size
	s.incoming += size
	return nil
}

func (s *Store) write(label pack.Label, size int64, fetch func() ([]byte, error)) (*entry, error) {
	sealed, err := fetch()
	if err != nil {
		return nil, err
	}
	if int64(len(sealed)) != size {
		return nil, pack.ErrWrongBytes
	}
	file := s.packFile(label)
	err = disk.WriteDurably(file, sealed)
	if isFull(err) {
		return nil, fmt.Errorf("%w: its disk is full", ErrFull)
	} else if err != nil {
		return nil, err
	}
	info, err := os.Stat(file)
	if err != nil {
		return nil, err
	}
	return &entry{label: label, size: size, checked: info.ModTime()}, nil
}

func (s *Store) relabel(label pack.Label) error {
	_, header, err := s.Read(nil, label.Owner, label.ID, []pack.Span{{Len: pack.HeaderSize}})
	if err != nil {
		return err
	}
	if err := label.CheckStart(header); err != nil {
		return err
	}
	file := s.packFile(label)
	err = s.withEntry(label.Owner, label.ID, func(e *entry) error {
		if err := os.Rename(s.packFile(e.label), file); err != nil {
			return err
		}
		e.label = label
		return nil
	})
	if err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(file))
}
