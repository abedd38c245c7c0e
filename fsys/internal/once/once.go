//go:build linux

// Package once remembers which changes have been made, across restarts, so that
// one whose answer was lost is not made again.
package once

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	keep         = 90 * 24 * time.Hour // how long a silent client is remembered
	maxPerClient = 1 << 16
	maxChanges   = 1 << 18 // of all clients; past it, those silent for longest are forgotten
	slack        = 1 << 14 // dead lines that the file may hold
)

// A Key names a change.
type Key struct {
	Client record.ClientID
	Seq    uint64
}

// Phase is how far a change has got.
type Phase uint8

// The phases.
const (
	Unseen Phase = iota // it has had no effect
	Begun               // the server stopped in the middle: look at the file system
	Done
	Undone // it was rolled back, which left the contents of Before in the state After
	gone   // the client has left
)

// A Mark stands for a file's ID. An inode number alone would not do: the next
// file that is made often gets the number of the last that was removed.
type Mark uint64

// MarkOf returns the mark of a file, or zero for none.
func MarkOf(id record.ID) Mark {
	if id == (record.ID{}) {
		return 0
	}
	return Mark((&record.Attr{ID: id}).Stamp())
}

// An Outcome is what a repeated request needs to know.
type Outcome struct {
	Phase         Phase
	File          Mark // the file that was to be made, moved or removed
	Before, After record.Stamp
	Conflict      uint64
}

// A line is the file's unit: these fields, little-endian, and their CRC-32.
type line struct {
	Key
	Floor uint64
	Time  int64
	Outcome
}

var lineSize = binary.Size(line{}) + 4

func (l line) append(b []byte) []byte {
	le := binary.LittleEndian
	b = le.AppendUint64(append(b, l.Client[:]...), l.Seq)
	b = append(le.AppendUint64(le.AppendUint64(b, l.Floor), uint64(l.Time)), byte(l.Phase))
	for _, n := range [...]uint64{uint64(l.File), uint64(l.Before), uint64(l.After), l.Conflict} {
		b = le.AppendUint64(b, n)
	}
	return le.AppendUint32(b, crc32.ChecksumIEEE(b[len(b)-(lineSize-4):]))
}

type client struct {
	floor   uint64
	seen    int64
	changes map[uint64]Outcome
}

// A Log is the memory of changes.
type Log struct {
	path string
	log  *slog.Logger

	mu      sync.Mutex
	fd      host.FD                     // guarded by mu, as are the rest
	lines   int                         // in the file
	compact int                         // at this many lines
	clients map[record.ClientID]*client // each with the changes at or above its floor
	running map[Key]chan struct{}
}

// Open reads the log in dir.
func Open(dir string, log *slog.Logger) (*Log, error) {
	l := &Log{path: filepath.Join(dir, "log"), log: log, clients: map[record.ClientID]*client{}, running: map[Key]chan struct{}{}}
	b, err := os.ReadFile(l.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for ; len(b) >= lineSize; b, l.lines = b[lineSize:], l.lines+1 {
		var ln line
		if _, err := binary.Decode(b, binary.LittleEndian, &ln); err == nil && bytes.Equal(ln.append(nil), b[:lineSize]) {
			l.apply(ln)
		}
	}
	l.compact = slack
	if l.fd, err = host.OpenPath(l.path, unix.O_WRONLY|unix.O_CREAT); err != nil {
		return nil, err
	}
	if err := state.Sync(dir); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// Close closes the file.
func (l *Log) Close() { l.fd.Close() }

func (l *Log) apply(ln line) {
	if ln.Phase == gone {
		delete(l.clients, ln.Client)
		return
	}
	c := l.clients[ln.Client]
	if c == nil {
		c = &client{changes: map[uint64]Outcome{}}
		l.clients[ln.Client] = c
	}
	c.seen = ln.Time
	if c.changes[ln.Seq] = ln.Outcome; ln.Phase == Unseen {
		delete(c.changes, ln.Seq)
	}
	if ln.Floor > c.floor {
		c.floor = ln.Floor
		maps.DeleteFunc(c.changes, func(seq uint64, _ Outcome) bool { return seq < c.floor })
	}
}

// write does not fail: on a full disk, removing files must still work.
func (l *Log) write(ln line) {
	ln.Time = time.Now().Unix()
	l.apply(ln)
	if _, err := l.fd.WriteAt(ln.append(nil), int64(l.lines*lineSize)); err != nil {
		l.log.Warn("cannot log a change, so a restart would forget it", "err", err)
	} else if l.lines++; l.lines >= l.compact {
		l.rewrite()
	}
}

func (l *Log) rewrite() {
	var b []byte
	latestFirst := func(a, b record.ClientID) int { return cmp.Compare(l.clients[b].seen, l.clients[a].seen) }
	for _, id := range slices.SortedFunc(maps.Keys(l.clients), latestFirst) {
		c := l.clients[id]
		if time.Since(time.Unix(c.seen, 0)) > keep || len(b) >= maxChanges*lineSize || len(c.changes) == 0 {
			delete(l.clients, id)
			continue
		}
		for seq, o := range c.changes {
			b = line{Key{id, seq}, c.floor, c.seen, o}.append(b)
		}
	}
	err := state.WriteFile(l.path, b)
	if err == nil {
		l.fd.Close()
		l.lines = len(b) / lineSize
		l.fd, err = host.OpenPath(l.path, unix.O_WRONLY)
	}
	if l.compact = 2*l.lines + slack; err != nil {
		l.log.Warn("cannot compact the log of changes", "err", err)
	}
}

// IsDone reports whether the change has been made.
func (l *Log) IsDone(k Key) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.clients[k.Client]
	return c != nil && c.changes[k.Seq].Phase == Done
}

// Undo notes that a commit to a file in the state before was rolled back. The
// client's next try must not take the file's new stamp for another's change.
func (l *Log) Undo(k Key, before, after record.Stamp) {
	(&Turn{Key: k, log: l}).Note(Outcome{Phase: Undone, Before: before, After: after})
}

// Forget drops a client that will not come back.
func (l *Log) Forget(id record.ClientID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.clients[id] != nil {
		l.write(line{Key: Key{Client: id}, Outcome: Outcome{Phase: gone}})
	}
}

// A Turn is the right to make a change. One with a zero Seq remembers nothing.
type Turn struct {
	Key
	Outcome // so far
	log     *Log
	floor   uint64
}

// Begin waits until no other request is making the same change. End must follow.
func (l *Log) Begin(ctx context.Context, id record.ClientID, o record.Once) (*Turn, error) {
	t := &Turn{Key: Key{id, o.Seq}, log: l, floor: o.Floor}
	if o.Seq == 0 {
		return t, nil
	}
	l.mu.Lock()
	for l.running[t.Key] != nil {
		other := l.running[t.Key]
		l.mu.Unlock()
		select {
		case <-other:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		l.mu.Lock()
	}
	defer l.mu.Unlock()
	if c := l.clients[id]; c != nil {
		switch {
		case o.Seq < c.floor:
			return nil, &record.Error{Errno: linux.EALREADY, Text: "the change is older than the client's own floor; is its cache folder a copy of one in use?"}
		case len(c.changes) >= maxPerClient && o.Floor <= c.floor && c.changes[o.Seq].Phase == Unseen:
			return nil, &record.Error{Errno: linux.ENOBUFS, Text: "too many changes whose answers the client has not acknowledged"}
		}
		t.Outcome = c.changes[o.Seq]
	}
	l.running[t.Key] = make(chan struct{})
	return t, nil
}

// Note records how far the change has got. The note survives the process.
func (t *Turn) Note(o Outcome) {
	if t.Outcome = o; t.Seq != 0 {
		t.log.mu.Lock()
		defer t.log.mu.Unlock()
		t.log.write(line{Key: t.Key, Floor: t.floor, Outcome: o})
	}
}

// Sync makes the notes so far survive the machine.
func (t *Turn) Sync() error {
	t.log.mu.Lock()
	fd, err := t.log.fd.Dup()
	t.log.mu.Unlock()
	if err != nil {
		return err
	}
	defer fd.Close()
	return fd.Sync()
}

// End gives up the turn.
func (t *Turn) End() {
	if t.Seq != 0 {
		t.log.mu.Lock()
		defer t.log.mu.Unlock()
		close(t.log.running[t.Key])
		delete(t.log.running, t.Key)
	}
}
