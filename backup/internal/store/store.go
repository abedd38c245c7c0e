//go:build linux

// Package store is a holder's folder: the packs and records that it keeps for
// each owner, and the space that they may take.
package store

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// FormatFile marks a holder's folder, and has the version of its layout.
const FormatFile = "lbfs-peer"

const format = "1\n"

// A Store is an open folder. It is safe for concurrent use.
type Store struct {
	dir   string
	lock  *os.File
	space int64 // what Open was told to offer

	mu       sync.Mutex
	offer    int64                    // guarded by mu
	used     int64                    // guarded by mu: the sum of the accounts'
	incoming int64                    // guarded by mu: likewise
	accounts map[keys.Public]*account // guarded by mu
}

// An account is what is kept for one owner. The store's mu guards it.
type account struct {
	ledger   *ledger.Ledger
	packs    map[pack.ID]*entry
	arriving map[pack.ID]chan struct{} // each is closed when that Put ends
	used     int64                     // by packs that are not damaged
	incoming int64                     // promised to packs that are arriving
}

// An entry is a pack's file. The store's mu guards it.
type entry struct {
	label   pack.Label
	size    int64
	checked time.Time // the file's mtime, which is when it was last found whole
	damaged bool      // it is kept only for what can be salvaged
	leaving bool      // Drop is asking others about it
}

// Open opens or makes a folder, and offers space bytes of it. If the last Open
// offered the same, what SetOffer has said since then still holds.
func Open(dir string, space int64) (*Store, error) {
	if err := disk.MakeDir(dir); err != nil {
		return nil, err
	}
	lock, err := disk.Lock(dir)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	s := &Store{dir: dir, lock: lock, space: space, accounts: map[keys.Public]*account{}}
	for _, step := range []func() error{s.checkFormat, s.removeTemps, s.loadOffer, s.loadAccounts} {
		if err := step(); err != nil {
			lock.Close()
			return nil, err
		}
	}
	s.KeepReserve()
	return s, nil
}

// Close unlocks the folder.
func (s *Store) Close() error { return s.lock.Close() }

func (s *Store) checkFormat() error {
	file := filepath.Join(s.dir, FormatFile)
	found, err := os.ReadFile(file)
	if err == nil && string(found) != format {
		return fmt.Errorf("%s has format %.20q, and this lbfs reads format 1; it may need a later lbfs", s.dir, strings.TrimSpace(string(found)))
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	others, err := os.ReadDir(s.dir)
	if err != nil {
		return err
	}
	for _, other := range others {
		if other.Name() != "lost+found" && !disk.IsTemp(other.Name()) {
			return fmt.Errorf("%s has other files in it, such as %q; give a new or empty folder", s.dir, other.Name())
		}
	}
	return disk.WriteDurably(file, []byte(format))
}

func (s *Store) removeTemps() error {
	return filepath.WalkDir(s.dir+"/", func(file string, d fs.DirEntry, err error) error {
		if err == nil && disk.IsTemp(d.Name()) && d.Type().IsRegular() {
			os.Remove(file) // one that stays only takes space
		}
		return nil
	})
}

func (s *Store) ownerDir(owner keys.Public) string {
	return filepath.Join(s.dir, "owners", hex.EncodeToString(owner[:]))
}

// packFile has the label in the name, so that one rename stores both.
func (s *Store) packFile(l pack.Label) string {
	name := fmt.Sprintf("%s.%d.%s", l.ID, l.Degree, base64.RawURLEncoding.EncodeToString(l.Signature[:]))
	return filepath.Join(s.ownerDir(l.Owner), "packs", name[:2], name)
}

func parseLabel(owner keys.Public, name string) (pack.Label, bool) {
	fields := strings.Split(name, ".")
	if len(fields) != 3 {
		return pack.Label{}, false
	}
	id, ok := pack.ParseID(fields[0])
	degree, _ := strconv.Atoi(fields[1])
	signature, _ := base64.RawURLEncoding.DecodeString(fields[2])
	label := pack.Label{Owner: owner, ID: id, Degree: degree}
	copy(label.Signature[:], signature)
	return label, ok && degree > 0 && degree <= pack.MaxDegree && len(signature) == len(label.Signature)
}

func (s *Store) loadAccounts() error {
	owners, err := os.ReadDir(filepath.Join(s.dir, "owners"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, dir := range owners {
		key, err := hex.DecodeString(dir.Name())
		if err == nil && len(key) == len(keys.Public{}) {
			if err := s.loadPacks(keys.Public(key)); err != nil {
				return err
			}
		}
	}
	return nil
}

// loadPacks runs before the store is shared.
func (s *Store) loadPacks(owner keys.Public) error {
	a, err := s.account(owner)
	if err != nil {
		return err
	}
	return filepath.WalkDir(filepath.Join(s.ownerDir(owner), "packs"), func(file string, d fs.DirEntry, err error) error {
		if err != nil {
			return nil // what cannot be listed is not held, and the others replace it
		}
		label, ok := parseLabel(owner, d.Name())
		info, err := d.Info()
		if !ok || err != nil || file != s.packFile(label) || a.packs[label.ID] != nil {
			return nil
		}
		e := &entry{label: label, size: min(info.Size(), pack.MaxSize), checked: info.ModTime()}
		e.damaged = e.checked.Equal(damagedTime) || info.Size() > pack.MaxSize
		s.insert(a, e)
		return nil
	})
}

// account finds or starts an owner's account. It needs mu.
func (s *Store) account(owner keys.Public) (*account, error) {
	if a := s.accounts[owner]; a != nil {
		return a, nil
	}
	l, err := ledger.Open(filepath.Join(s.ownerDir(owner), "records"), owner, s.writeSmall)
	if err != nil {
		return nil, err
	}
	s.accounts[owner] = &account{ledger: l, packs: map[pack.ID]*entry{}, arriving: map[pack.ID]chan struct{}{}}
	return s.accounts[owner], nil
}

// insert needs mu.
func (s *Store) insert(a *account, e *entry) {
	a.packs[e.label.ID] = e
	if !e.damaged {
		a.used += e.size
		s.used += e.size
	}
}

// discount takes an entry out of the sums, as one that is damaged. It needs mu.
func (s *Store) discount(e *entry) {
	if !e.damaged {
		s.accounts[e.label.Owner].used -= e.size
		s.used -= e.size
	}
	e.damaged = true
}

// Ledger returns an owner's records.
func (s *Store) Ledger(owner keys.Public) (*ledger.Ledger, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a, err := s.account(owner)
	if err != nil {
		return nil, err
	}
	return a.ledger, nil
}

// Owners returns those who have an account, members or not.
func (s *Store) Owners() []keys.Public {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.accounts))
}

// maxDegree returns the cap that an owner's records put on its labels. It takes mu.
func (s *Store) maxDegree(owner keys.Public) int {
	s.mu.Lock()
	a := s.accounts[owner]
	s.mu.Unlock()
	if a == nil {
		return pack.MaxDegree
	}
	return a.ledger.State().MaxDegree
}

// Inventory lists an owner's packs. The results are the caller's.
func (s *Store) Inventory(owner keys.Public) (good, damaged pack.Inventory) {
	maxDegree := s.maxDegree(owner)
	s.mu.Lock()
	defer s.mu.Unlock()
	good = pack.Inventory{}
	damaged = pack.Inventory{}
	if a := s.accounts[owner]; a != nil {
		for id, e := range a.packs {
			p := pack.Copy{ID: id, Size: e.size, Degree: min(e.label.Degree, maxDegree)}
			if e.damaged {
				damaged[id] = p
			} else {
				good[id] = p
			}
		}
	}
	return good, damaged
}

// PeerFile returns where to keep what another holder last reported.
func (s *Store) PeerFile(holder keys.Public) string {
	return filepath.Join(s.dir, "peers", hex.EncodeToString(holder[:]))
}
