//go:build linux

package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// reserveSize is the length of a file that is given up when the disk is full,
// so that the tombstones which free space can still be written.
const reserveSize = 256 << 10

const offerFormat = "space %d\noffer %d\n"

func (s *Store) offerFile() string   { return filepath.Join(s.dir, "offer") }
func (s *Store) reserveFile() string { return filepath.Join(s.dir, "reserve") }

func (s *Store) loadOffer() error {
	s.offer = s.space
	text, err := os.ReadFile(s.offerFile())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var space, offer int64
	if _, err := fmt.Sscanf(string(text), offerFormat, &space, &offer); err != nil || offer < 0 {
		return fmt.Errorf("%s is damaged; remove it, and --space applies", s.offerFile())
	}
	if space != s.space {
		return os.Remove(s.offerFile())
	}
	s.offer = offer
	return nil
}

// SetOffer changes the space that is offered, for good.
func (s *Store) SetOffer(offer int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.writeSmall(s.offerFile(), fmt.Appendf(nil, offerFormat, s.space, offer)); err != nil {
		return err
	}
	s.offer = offer
	return nil
}

// Space returns how much is offered, and how much of it packs take.
func (s *Store) Space() (offer, used int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.offer, s.used
}

// Usage returns what an owner's packs take, and how much more they may. Packs
// that are arriving count for neither: whoever also wants one of those here
// should not be sent elsewhere.
func (s *Store) Usage(owner keys.Public, quota int64) (used, room int64) {
	free := s.diskFree()
	s.mu.Lock()
	defer s.mu.Unlock()
	if a := s.accounts[owner]; a != nil {
		used = a.used
	}
	return used, max(0, min(s.offer-s.used, quota-used, free))
}

// diskFree returns what packs may take of the file system. They leave a
// hundredth of it, up to 1 GiB, to the machine's other programs.
func (s *Store) diskFree() int64 {
	var stat unix.Statfs_t
	if unix.Fstatfs(int(s.lock.Fd()), &stat) != nil {
		return 0
	}
	block := uint64(stat.Bsize)
	return int64(stat.Bavail*block) - int64(min(stat.Blocks*block/100, 1<<30))
}

// KeepReserve makes the reserve, if it is used up and there is room again.
func (s *Store) KeepReserve() {
	if _, err := os.Stat(s.reserveFile()); err != nil && s.diskFree() > 2*reserveSize {
		_ = disk.WriteHint(s.reserveFile(), make([]byte, reserveSize)) // the next call tries again
	}
}

// writeSmall is disk.WriteDurably with the reserve to fall back on. It takes no lock.
func (s *Store) writeSmall(file string, data []byte) error {
	err := disk.WriteDurably(file, data)
	if isFull(err) && os.Remove(s.reserveFile()) == nil && disk.SyncDir(s.dir) == nil {
		return disk.WriteDurably(file, data)
	}
	return err
}

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }
