//go:build linux

package calls

// A client that has been away for long asks for files that have moved unseen.
// The server finds them by reading all folders, once for many such questions.

import (
	"path"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxCensus      = 1 << 19 // entries
	censusTime     = 5 * time.Second
	censusLasts    = 10 // times as long as it took, and at least a second
	censusesAtOnce = 2
)

var takingCensus = make(chan struct{}, censusesAtOnce)

// A census is where each file of an attach's subtree was, a moment ago.
type census struct {
	mu     sync.Mutex
	places map[uint64]censusPlace // by inode number; nil unless it is fresh; guarded by mu
}

type censusPlace struct {
	dir  *string
	name string
}

// search returns the path of a file, or ESTALE if it is not among the entries nearest to the root.
func (c *call) search(id record.ID) (string, error) {
	k := &c.census
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.places == nil {
		takingCensus <- struct{}{}
		began := time.Now()
		k.places = c.takeCensus(began.Add(censusTime))
		<-takingCensus
		time.AfterFunc(max(time.Second, censusLasts*time.Since(began)), k.forget)
	}
	at, ok := k.places[id.Ino]
	if !ok {
		return "", unix.ESTALE
	}
	found := path.Join(*at.dir, at.name)
	fd, _, err := c.Tree.Find(c.Root, found, id)
	fd.Close()
	return found, err
}

func (k *census) forget() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.places = nil
}

func (c *call) takeCensus(deadline time.Time) map[uint64]censusPlace {
	places := map[uint64]censusPlace{}
	goesOn := func() bool { return len(places) < maxCensus && time.Now().Before(deadline) && c.ctx.Err() == nil }
	for todo := []string{""}; len(todo) > 0 && goesOn(); todo = todo[1:] {
		at := todo[0]
		c.eachEntry(at, func(ino uint64, e host.Dirent) bool {
			places[ino] = censusPlace{&at, e.Name}
			if e.Type == unix.DT_DIR || e.Type == unix.DT_UNKNOWN {
				todo = append(todo, path.Join(at, e.Name))
			}
			return goesOn()
		})
	}
	return places
}

// eachEntry visits the entries of the folder at a path, if that can be read, until visit returns false.
func (c *call) eachEntry(at string, visit func(ino uint64, e host.Dirent) bool) {
	d, err := c.folder(record.Ref{Path: at})
	if err != nil {
		return
	}
	defer d.fd.Close()
	fd, err := d.fd.Peek()
	if err != nil {
		return
	}
	defer fd.Close()
	for cookie := uint64(0); ; {
		var entries []host.Dirent
		entries, cookie, _ = fd.Names(cookie, record.MaxEntries) // the cookie is then zero
		for _, e := range entries {
			if ino, _ := c.Tree.InoNear(d.id, e); !visit(ino, e) {
				return
			}
		}
		if cookie == 0 {
			return
		}
	}
}
