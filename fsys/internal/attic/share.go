//go:build linux

package attic

import (
	"os"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	keySuffix = ".key"

	// leastCharge is what a conflict counts for besides its bytes. It has three
	// files, and ext4 has an inode for each 16 KiB.
	leastCharge = 48 << 10
)

var errShare = &record.Error{Errno: linux.EDQUOT, Text: "this key's share of the server's disk has no room for another conflict; free the disk, or settle some with lbfs conflicts"}

// A charge is what one conflict counts for, against the key whose change caused it.
type charge struct {
	key   string
	space int64
}

// A ledger has the charges of all conflicts that have a key.
type ledger struct {
	charges map[string]charge // by ID
	byKey   map[string]int64
	pending int64 // of the conflicts that are being written, which the disk may not show yet
}

func (l *ledger) add(id string, c charge) {
	l.charges[id] = c
	l.byKey[c.key] += c.space
}

func (l *ledger) remove(id string) {
	if c, ok := l.charges[id]; ok {
		l.byKey[c.key] -= c.space
		delete(l.charges, id)
	}
}

// loadLedger reads the keys from the folder, the first time. It needs c.mu.
func (c *Conflicts) loadLedger() error {
	if c.ledger.charges != nil {
		return nil
	}
	entries, err := os.ReadDir(c.Dir)
	if err != nil {
		return err
	}
	c.ledger = ledger{charges: map[string]charge{}, byKey: map[string]int64{}}
	for _, e := range entries {
		id, isKey := strings.CutSuffix(e.Name(), keySuffix)
		if !isKey {
			continue
		}
		if key, err := os.ReadFile(c.Path(e.Name())); err == nil {
			c.chargeIfKept(id, string(key))
		}
	}
	return nil
}

// reserve charges a key for a conflict of about that size, if that is within its share of
// the disk. Once the conflict is written or given up, settle puts the charge right.
func (c *Conflicts) reserve(id, key string, size int64) (settle func(), err error) {
	size += leastCharge
	free := c.Free()
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.loadLedger(); err != nil {
		return nil, err
	}
	if !state.WithinShare(c.ledger.byKey[key]+size, free-c.ledger.pending-size) {
		return nil, errShare
	}
	c.ledger.add(id, charge{key, size})
	c.ledger.pending += size
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.ledger.pending -= size
		c.ledger.remove(id)
		c.chargeIfKept(id, key)
	}, nil
}

// chargeIfKept needs c.mu.
func (c *Conflicts) chargeIfKept(id, key string) {
	fd, err := c.Part.Open(id, unix.O_PATH)
	if err != nil {
		return
	}
	defer fd.Close()
	_, space, _ := fd.Usage() // it cannot fail on a file that is held
	c.ledger.add(id, charge{key, space + leastCharge})
}
