//go:build linux

package once

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	headSize = 4096      // a file's first entry has a block to itself
	minSize  = 256 << 10 // of each file
	maxIdle  = 16 << 20  // a file's unused space past this is given back
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type kind uint8

const (
	kindHead kind = iota + 1 // its Seq is the file's generation
	kindPlan
	kindAmendment
	kindOutcome
)

// A salt starts each entry of one generation of a file. It tells them from what
// earlier generations left there, and finds the next entry after damage.
type salt [8]byte

// An entry is the log's unit. On the disk it is the salt, the length and CRC-32C
// of the rest, and then the fields in order, all little-endian.
type entry struct {
	kind kind
	Key
	floor   uint64
	time    int64
	outcome Outcome // of kindOutcome
	text    []byte  // of the other kinds
}

const (
	frameSize   = len(salt{}) + 4 + 4
	commonSize  = 1 + len(record.ClientID{}) + 3*8
	outcomeSize = 1 + 4*8
)

func (e *entry) append(b []byte, s salt) []byte {
	le := binary.LittleEndian
	b = append(b, s[:]...)
	b = le.AppendUint64(b, 0) // the length and the checksum
	start := len(b)
	b = append(b, byte(e.kind))
	b = append(b, e.Client[:]...)
	for _, n := range [...]uint64{e.Seq, e.floor, uint64(e.time)} {
		b = le.AppendUint64(b, n)
	}
	if o := &e.outcome; e.kind == kindOutcome {
		b = append(b, byte(o.Phase))
		for _, n := range [...]uint64{uint64(o.File), uint64(o.Before), uint64(o.After), o.Conflict} {
			b = le.AppendUint64(b, n)
		}
		b = append(b, o.Reply...)
	}
	b = append(b, e.text...)
	le.PutUint32(b[start-8:], uint32(len(b)-start))
	le.PutUint32(b[start-4:], crc32.Checksum(b[start:], castagnoli))
	return b
}

// parse returns the entry at the start of b and its length, or nil if it is damaged.
func parse(b []byte) (*entry, int) {
	le := binary.LittleEndian
	if len(b) < frameSize+commonSize {
		return nil, 0
	}
	n := int64(le.Uint32(b[frameSize-8:]))
	if n < int64(commonSize) || n > int64(len(b)-frameSize) {
		return nil, 0
	}
	body := b[frameSize:][:n]
	if crc32.Checksum(body, castagnoli) != le.Uint32(b[frameSize-4:]) {
		return nil, 0
	}
	e := &entry{kind: kind(body[0]), floor: le.Uint64(body[25:]), time: int64(le.Uint64(body[33:]))}
	e.Key = Key{record.ClientID(body[1:17]), le.Uint64(body[17:])}
	rest := body[commonSize:]
	switch {
	case e.kind != kindOutcome:
		e.text = bytes.Clone(rest)
	case len(rest) < outcomeSize:
		return nil, 0
	default:
		e.outcome = Outcome{
			Phase: Phase(rest[0]), File: Mark(le.Uint64(rest[1:])),
			Before: record.Stamp(le.Uint64(rest[9:])), After: record.Stamp(le.Uint64(rest[17:])),
			Conflict: le.Uint64(rest[25:]), Reply: append([]byte(nil), rest[outcomeSize:]...),
		}
	}
	return e, frameSize + len(body)
}

// files are the log's two files. Entries go to one until it is full; then those
// that still matter are written to the other, and last of all its head. Their
// blocks are used again, so a sync writes no metadata and a full disk is no obstacle.
// The caller of each method holds Log.mu.
type files struct {
	fds        [2]host.FD
	generation uint64 // its lowest bit is the file in use
	salt       salt
	end, limit int64 // of the entries
	incomplete bool  // the file lacks an entry, or may
}

// openFiles calls apply for each entry in dir. Nothing is added until a rewrite,
// which leaves behind whatever a crash left half written.
func openFiles(dir string, apply func(*entry)) (_ *files, err error) {
	f := &files{fds: [2]host.FD{host.None, host.None}, incomplete: true}
	defer func() {
		if err != nil {
			f.close()
		}
	}()
	var newest []byte
	for i, name := range [...]string{"even", "odd"} {
		f.fds[i], err = host.OpenPath(filepath.Join(dir, name), unix.O_RDWR|unix.O_CREAT)
		if err != nil {
			return nil, err
		}
		b, err := readPadded(f.fds[i])
		if err != nil {
			return nil, err
		}
		if head, _ := parse(b); head != nil && head.kind == kindHead && head.Seq > f.generation {
			f.generation = head.Seq
			newest = b
		}
	}
	if newest != nil {
		scan(newest[min(headSize, len(newest)):], salt(newest), apply)
	}
	return f, state.Sync(dir)
}

// readPadded reads a file, and then gives it minSize bytes if there is room.
func readPadded(fd host.FD) ([]byte, error) {
	size, _, err := fd.Usage()
	if err != nil {
		return nil, err
	}
	b := make([]byte, size)
	if err := host.Fill(fd, b, 0); err != nil {
		return nil, err
	}
	if size < minSize {
		_, _ = fd.WriteAt(make([]byte, minSize-size), size) // or else it grows when it is used
	}
	return b, nil
}

func scan(b []byte, s salt, apply func(*entry)) {
	for at := bytes.Index(b, s[:]); at >= 0; at = bytes.Index(b, s[:]) {
		e, n := parse(b[at:])
		if e != nil {
			apply(e)
		}
		b = b[at+max(1, n):]
	}
}

func (f *files) close() {
	for _, fd := range f.fds {
		fd.Close()
	}
}

// current returns the file in use, and whether it has all entries.
func (f *files) current() (host.FD, bool) { return f.fds[f.generation%2], !f.incomplete }

// append adds an entry, or reports that it takes a rewrite.
func (f *files) append(e *entry) bool {
	fd, whole := f.current()
	if !whole || f.end >= f.limit {
		return false
	}
	n, err := fd.WriteAt(e.append(nil, f.salt), f.end)
	f.end += int64(n)
	return err == nil
}

// rewrite durably replaces the log.
func (f *files) rewrite(entries []*entry) error {
	f.incomplete = true
	var next salt
	_, _ = rand.Read(next[:]) // it cannot fail
	var body []byte
	for _, e := range entries {
		body = e.append(body, next)
	}
	fd := f.fds[(f.generation+1)%2]
	if len(body) > 0 {
		if err := writeDurably(fd, body, headSize); err != nil {
			return err
		}
	}
	head := &entry{kind: kindHead, Key: Key{Seq: f.generation + 1}}
	if err := writeDurably(fd, head.append(nil, next), 0); err != nil {
		return err
	}
	f.generation++
	f.salt = next
	f.end = headSize + int64(len(body))
	f.incomplete = false

	size, _, _ := fd.Usage() // it cannot fail on a file that is open
	f.limit = max(size-headSize, 2*f.end)
	if size > 2*f.end+maxIdle {
		f.limit = 2*f.end + minSize
		_ = fd.Truncate(f.limit) // only to save space
	}
	return nil
}

func writeDurably(fd host.FD, b []byte, off int64) error {
	_, err := fd.WriteAt(b, off)
	return errors.Join(err, fd.SyncData())
}

func randomClient() (id record.ClientID) {
	_, _ = rand.Read(id[:]) // it cannot fail
	return id
}
