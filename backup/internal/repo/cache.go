//go:build linux

package repo

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// A cache is the owner's folder of what it need not fetch again. Every file is
// checked when it is read, and one that cannot be written is done without.
type cache struct{ dir string }

// The cache's folders that have a file for each pack.
const (
	indexFolder = "indexes"
	treeFolder  = "trees"
)

// openCache keeps groups apart, or one's records would be offered to the other.
// The name has the version, so a later layout starts afresh.
func openCache(home string, owner keys.Public, groupFile string) (cache, error) {
	if home == "" {
		return cache{}, errors.New("there is no home folder to keep the cache in; set $HOME or pass --cache")
	}
	groupFile, err := filepath.Abs(groupFile)
	if err != nil {
		return cache{}, err
	}
	sum := sha256.Sum256(append(owner[:], groupFile...))
	c := cache{dir: filepath.Join(home, fmt.Sprintf("v1-%x", sum[:8]))}
	if err := os.MkdirAll(c.dir, 0o700); err != nil {
		return cache{}, fmt.Errorf("making the cache: %w; choose another folder with --cache", err)
	}
	return c, nil
}

func (c cache) path(names ...string) string { return filepath.Join(c.dir, filepath.Join(names...)) }

const sumSize = 8

func (c cache) put(file string, v codec.Value) {
	data := codec.Append(nil, v)
	_ = disk.WriteHint(file, binary.LittleEndian.AppendUint64(data, xxhash.Sum64(data)))
}

func (c cache) get(file string, v codec.Value) bool {
	data, err := os.ReadFile(file)
	end := len(data) - sumSize
	return err == nil && end >= 0 && xxhash.Sum64(data[:end]) == binary.LittleEndian.Uint64(data[end:]) && codec.Decode(data[:end], v) == nil
}

func (c cache) accountFile(holder keys.Public) string {
	return c.path("holders", hex.EncodeToString(holder[:]))
}

func (c cache) account(holder, owner keys.Public) wire.Account {
	var report wire.Report
	if !c.get(c.accountFile(holder), &report) {
		return wire.Account{Owner: owner}
	}
	return report.Account(owner)
}

func (c cache) putAccount(holder keys.Public, account wire.Account) {
	c.put(c.accountFile(holder), &wire.Report{Accounts: []wire.Account{account}})
}

// A head is what has to be known of a pack to use it.
type head struct {
	copy   pack.Copy
	header pack.HeaderSum
	index  pack.Index
}

// Code implements codec.Value.
func (h *head) Code(c *codec.Coder) {
	h.copy.Code(c)
	c.Fixed(h.header[:])
	h.index.Code(c)
}

// head returns nil unless the cache has it.
func (c cache) head(id pack.ID) *head {
	h := new(head)
	if !c.get(c.path(indexFolder, id.String()), h) || h.copy.ID != id {
		return nil
	}
	return h
}

func (c cache) putHead(h *head) { c.put(c.path(indexFolder, h.copy.ID.String()), h) }

func (c cache) putTree(id pack.ID, sealed []byte) {
	_ = disk.WriteHint(c.path(treeFolder, id.String()), sealed)
}

// sweep removes the files of dead packs and those that a crash has left, and
// returns the packs that have a file in the folder.
func (c cache) sweep(folder string, dead map[pack.ID]bool) map[pack.ID]bool {
	kept := map[pack.ID]bool{}
	files, _ := os.ReadDir(c.path(folder))
	for _, file := range files {
		id, isPack := pack.ParseID(file.Name())
		if isPack && !dead[id] {
			kept[id] = true
		} else if info, err := file.Info(); isPack || err == nil && time.Since(info.ModTime()) > time.Hour {
			os.Remove(c.path(folder, file.Name()))
		}
	}
	return kept
}
