//go:build linux

package changelog

// The log on disk is one segment: a file that starts with the records of all
// that was in the log when it was begun, and to which frames are added. Once it
// is mostly dead, a new one is begun. The old one stays while drafts are in it.

import (
	"errors"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
)

const (
	segmentSuffix = ".log"
	segmentSize   = 32 << 20 // at least; more if its start is large
	idleSize      = 1 << 20  // of a segment that has nothing left in it
	startFrame    = 1 << 20

	// reserve is kept allocated past the end, so that with a full disk there is
	// still room to note what has been sent.
	reserve = 256 << 10
)

// A segment is guarded by Log.mu.
type segment struct {
	file      *draft.File // nil until something is written
	number    uint64
	start     int64 // where its first records end
	end       int64
	allocated int64
	durable   int64 // so much is known to be on the disk

	// What the next Sync has to see to.
	ownFiles map[*draft.File]struct{}
	newNames bool
	landed   []uint64 // the numbers of flights

	behind     bool  // it lacks records that could not be written
	lastErr    error // of a write or a sync
	complained time.Time
}

// write adds a frame to the segment. With mayUseReserve, it may take the last of the room.
func (l *Log) write(mayUseReserve bool, fill func(*frame)) error {
	if l.disk.file == nil {
		if err := l.begin(); err != nil {
			return err
		}
	}
	return l.disk.write(mayUseReserve, l.disk.durable, fill)
}

func (s *segment) write(mayUseReserve bool, durable int64, fill func(*frame)) error {
	fr := &frame{disk: s, data: make([]byte, headerSize, 512)}
	fill(fr)
	b := fr.bytes(durable)
	err := s.allocate(int64(len(b)))
	if err == nil || mayUseReserve {
		_, err = s.file.WriteAt(b, s.end)
	}
	if err != nil {
		for _, f := range fr.saved {
			f.savedIn = 0
		}
		return err
	}
	s.end += int64(len(b))
	for _, d := range fr.stored {
		d.draft.StoredIn(s.file, d.at)
	}
	for _, f := range fr.own {
		s.ownFiles[f] = struct{}{}
		s.newNames = true
	}
	return nil
}

func (s *segment) allocate(n int64) error {
	if s.end+n+reserve <= s.allocated {
		return nil
	}
	err := s.file.Allocate(s.end + n + 2*reserve)
	if err == nil {
		s.allocated = s.end + n + 2*reserve
	}
	return err
}

func (l *Log) writePlan(p *plan) error {
	if l.disk.behind && p.add != nil && p.add.Behind {
		return l.disk.lastErr // it might rest on what is lacking
	}
	err := l.write(p.add == nil && p.amend == nil, func(fr *frame) {
		fr.drop(p.drop)
		if p.amend != nil {
			fr.entry(p.amend, &p.amended)
		}
		if p.add != nil {
			fr.entry(p.add, &p.add.Change)
		}
	})
	if err != nil && p.add != nil && !p.add.Behind {
		l.disk.fallBehind(err)
	}
	return err
}

// writeOrComplain is write for what has happened, whether or not that can be noted.
func (l *Log) writeOrComplain(fill func(*frame)) {
	if err := l.write(true, fill); err != nil {
		l.disk.fallBehind(err)
		l.complainLocked(err)
	}
}

func (s *segment) fallBehind(err error) {
	s.behind = true
	s.lastErr = err
}

// complain takes l.mu.
func (l *Log) complain(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.complainLocked(err)
}

func (l *Log) complainLocked(err error) {
	if time.Since(l.disk.complained) > time.Minute {
		l.disk.complained = time.Now()
		l.cfg.Logger.Warn("cannot write the log of changes; calls wait for the server meanwhile", "err", err)
	}
}

// begin starts a new segment with all that is in the log.
func (l *Log) begin() error {
	file, err := l.Area.Create(segmentSuffix)
	if err != nil {
		return err
	}
	old := &l.disk
	s := segment{
		file: file, number: draft.NumberOf(file.Name()), ownFiles: map[*draft.File]struct{}{},
		newNames: true, landed: old.landed, complained: old.complained,
	}
	err = l.writeEntries(&s)
	unfinished := s.end
	if err == nil {
		err = s.write(false, 0, l.addFlights)
	}
	if err == nil && old.file != nil { // the old one must not go before the new one can stand in for it
		if !old.behind { // or else there is nothing better to be had
			err = old.file.Sync()
		}
		err = errors.Join(err, syncFiles(s.takeOwnFiles()), file.Sync(), l.Area.SyncNames())
		s.durable = s.end
	}
	if err != nil {
		_ = file.Truncate(unfinished) // a crash must not find it whole, but drafts may have moved into it
		file.Release()
		return err
	}
	if old.file != nil {
		old.file.Release()
	}
	s.start = s.end
	l.disk = s
	return nil
}

func (l *Log) writeEntries(s *segment) error {
	for e := l.first; e != nil; {
		err := s.write(false, -1, func(fr *frame) {
			for ; e != nil && len(fr.data)+len(fr.records.buf) < startFrame; e = e.next {
				fr.entry(e, &e.Change)
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *Log) addFlights(fr *frame) {
	for _, f := range l.flights {
		if f.Departure != nil {
			fr.flight(f)
		}
	}
}

func (s *segment) takeOwnFiles() (files []*draft.File) {
	for f := range s.ownFiles {
		files = append(files, f)
	}
	clear(s.ownFiles)
	return files
}

func syncFiles(files []*draft.File) error {
	var g errgroup.Group
	g.SetLimit(16)
	for _, f := range files {
		g.Go(func() error {
			if err := f.Sync(); !errors.Is(err, os.ErrNotExist) { // one that is lost fails when it is sent
				return err
			}
			return nil
		})
	}
	return g.Wait()
}

// Sync makes all changes so far survive a power cut.
func (l *Log) Sync() error {
	l.syncing.Lock()
	defer l.syncing.Unlock()
	unused := l.Area.Unused() // their entries' going is in the segment by now

	l.mu.Lock()
	err := l.catchUp()
	s := &l.disk
	file, end := s.file, s.end
	own := s.takeOwnFiles()
	newNames, landed := s.newNames, s.landed
	isDirty := end > s.durable
	s.newNames = false
	s.landed = nil
	l.mu.Unlock()

	if err == nil && isDirty {
		err = syncFiles(slices.DeleteFunc(own, func(f *draft.File) bool { return !l.Area.InUse(f.Name()) }))
		err = errors.Join(err, file.Sync())
	}
	if err == nil && newNames {
		err = l.Area.SyncNames()
	}
	// After a failure these go too: a full disk needs the room, and the server its memory.
	l.Area.Purge(unused)
	for _, seq := range landed {
		l.cfg.Forget(seq)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.disk.fallBehind(err)
	} else if l.disk.file == file {
		l.disk.durable = end
	}
	return err
}

// catchUp begins a new segment if the present one lacks records, or is mostly dead.
func (l *Log) catchUp() error {
	s := &l.disk
	switch {
	case s.behind:
		return l.begin()
	case s.end > max(segmentSize, 4*s.start) || s.end > idleSize && l.count == 0:
		_ = l.begin() // the old one will do meanwhile
	}
	return nil
}

// NeedsSync reports whether a Sync would free anything, or make anything safer.
func (l *Log) NeedsSync() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := &l.disk
	return s.behind || len(s.landed) > 0 || len(l.Area.Unused()) > 0 || s.end > s.durable && l.count > 0
}

// Close leaves what is unsent for the next Open. No flight may be on its way.
func (l *Log) Close() error {
	l.mu.Lock()
	var tentative []*Entry
	for e := l.first; e != nil; e = e.next {
		if e.isTentative() && e.flight == nil {
			tentative = append(tentative, e)
		} else if !e.Late && !e.isTentative() {
			l.hold(e)
		}
	}
	l.drop(tentative, ErrClosed)
	for len(l.awaited) > 0 {
		l.answer(l.awaited[0], ErrClosed)
	}
	empty := l.count == 0
	l.closed = true
	l.broadcast()
	l.mu.Unlock()

	defer l.Area.Close()
	err := l.Sync()
	if empty {
		return l.Area.RemoveAll(damagedSuffix)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil { // an empty frame says that all before it is durable
		err = l.write(true, func(*frame) {})
	}
	return err
}
