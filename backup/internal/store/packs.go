//go:build linux

package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// Why a pack cannot be had.
var (
	ErrAbsent  = errors.New("it does not have the pack")
	ErrDamaged = errors.New("its copy of the pack is damaged")
	errLeaving = errors.New("it is about to drop its copy of the pack")
)

// damagedTime is the mtime of a file that was found damaged.
var damagedTime = time.Unix(1, 0)

// withEntry calls use with mu held.
func (s *Store) withEntry(owner keys.Public, id pack.ID, use func(*entry) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.accounts[owner]
	if a == nil || a.packs[id] == nil {
		return ErrAbsent
	}
	return use(a.packs[id])
}

// Label returns the label of a pack that is here and not known to be damaged.
func (s *Store) Label(owner keys.Public, id pack.ID) (label pack.Label, err error) {
	err = s.withEntry(owner, id, func(e *entry) error {
		label = e.label
		if e.damaged {
			return ErrDamaged
		}
		return nil
	})
	return label, err
}

// open opens a pack's file under mu, so that no rename comes between. If the
// file is gone, so is its entry.
func (s *Store) open(owner keys.Public, id pack.ID) (f *os.File, opened *entry, label pack.Label, err error) {
	err = s.withEntry(owner, id, func(e *entry) error {
		opened = e
		label = e.label
		f, err = os.Open(s.packFile(label))
		if errors.Is(err, fs.ErrNotExist) {
			s.forget(e)
			return ErrDamaged
		} else if errors.Is(err, unix.EIO) || errors.Is(err, fs.ErrPermission) {
			s.discount(e)
			return fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		return err
	})
	return f, opened, label, err
}

// forget needs mu.
func (s *Store) forget(e *entry) {
	s.discount(e)
	delete(s.accounts[e.label.Owner].packs, e.label.ID)
}

// Read returns parts of a pack, unchecked, and of a damaged one too. They are
// in buf if they fit.
func (s *Store) Read(buf []byte, owner keys.Public, id pack.ID, spans []pack.Span) (pack.Label, []byte, error) {
	f, _, label, err := s.open(owner, id)
	if err != nil {
		return pack.Label{}, nil, err
	}
	defer f.Close()
	length := int(pack.TotalLen(spans))
	data := slices.Grow(buf[:0], length)[:length]
	rest := data
	for _, span := range spans {
		if _, err := f.ReadAt(rest[:span.Len], span.Off); err != nil {
			return pack.Label{}, nil, fmt.Errorf("reading its copy of the pack: %w", err)
		}
		rest = rest[span.Len:]
	}
	return label, data, nil
}

// Verify reads a pack from the disk and checks it. One that fails is listed as
// damaged from then on.
func (s *Store) Verify(owner keys.Public, id pack.ID) ([]byte, error) {
	f, opened, label, err := s.open(owner, id)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	// What the kernel remembers says nothing about the disk.
	_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
	sealed := make([]byte, opened.size+1) // the size never changes
	n, _ := f.ReadAt(sealed, 0)
	sealed = sealed[:n]
	whole := label.Check(sealed) == nil

	return sealed, s.withEntry(owner, id, func(e *entry) error {
		if e != opened {
			return ErrAbsent
		}
		file := s.packFile(e.label)
		if !whole {
			s.discount(e)
			_ = os.Chtimes(file, time.Time{}, damagedTime) // else it is found again after a restart
			return ErrDamaged
		}
		if e.damaged { // the fault has passed
			e.damaged = false
			s.insert(s.accounts[owner], e)
		}
		_ = os.Chtimes(file, time.Time{}, time.Now()) // else it is checked again sooner
		if info, err := f.Stat(); err == nil {
			e.checked = info.ModTime()
		}
		return nil
	})
}

// Vouch is Verify for a holder that wants to drop its own copy. It fails while
// this one does too.
func (s *Store) Vouch(owner keys.Public, id pack.ID) ([]byte, error) {
	sealed, err := s.Verify(owner, id)
	if err != nil {
		return nil, err
	}
	return sealed, s.withEntry(owner, id, func(e *entry) error {
		if e.leaving {
			return errLeaving
		}
		return nil
	})
}

// Drop deletes a pack if confirmed returns true. That is called with the
// pack's bytes and no lock held, and meanwhile Vouch fails. Drops of one pack
// must not overlap.
func (s *Store) Drop(p pack.Copy, owner keys.Public, confirmed func(sealed []byte) bool) bool {
	setLeaving := func(leaving bool) error {
		return s.withEntry(owner, p.ID, func(e *entry) error {
			e.leaving = leaving
			return nil
		})
	}
	sealed, err := s.Verify(owner, p.ID)
	if err != nil || setLeaving(true) != nil {
		return false
	}
	if confirmed(sealed) {
		maxDegree := s.maxDegree(owner)
		notRaised := func(e *entry) bool { return min(e.label.Degree, maxDegree) <= p.Degree }
		if s.remove(owner, p.ID, notRaised) == nil {
			return true
		}
	}
	_ = setLeaving(false) // it fails only if the pack is gone
	return false
}

// Remove deletes a pack.
func (s *Store) Remove(owner keys.Public, id pack.ID) error {
	return s.remove(owner, id, func(*entry) bool { return true })
}

// RemoveDamaged deletes a pack unless it has been mended.
func (s *Store) RemoveDamaged(owner keys.Public, id pack.ID) error {
	return s.remove(owner, id, func(e *entry) bool { return e.damaged })
}

// remove calls still with mu held. It does not sync: a file that comes back
// after a power cut is removed again.
func (s *Store) remove(owner keys.Public, id pack.ID, still func(*entry) bool) error {
	return s.withEntry(owner, id, func(e *entry) error {
		if s.accounts[owner].arriving[id] != nil || !still(e) {
			return errors.New("the pack is wanted again")
		}
		if err := os.Remove(s.packFile(e.label)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		s.forget(e)
		return nil
	})
}

// Due reports whether a pack should be verified: it has not been for the
// period, or its file has been touched or removed.
func (s *Store) Due(owner keys.Public, id pack.ID, period time.Duration) bool {
	var known entry
	err := s.withEntry(owner, id, func(e *entry) error {
		known = *e
		return nil
	})
	if err != nil {
		return false
	}
	info, err := os.Stat(s.packFile(known.label))
	return err != nil || info.Size() != known.size || !info.ModTime().Equal(known.checked) || time.Since(known.checked).Abs() > period
}
