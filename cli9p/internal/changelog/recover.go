//go:build linux

package changelog

// Reading the log of an earlier process.
//
// What follows the last sync may be torn by a power cut, so the log ends at the
// first frame there that is not whole, with its bytes. That leaves a prefix of the
// changes. A bad frame before the last sync is damage: the rest is kept.

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const damagedSuffix = ".damaged"

// Open returns the log, with what an earlier process has left unsent. It does
// not fail: what cannot be read is logged, and left for a user to look at.
func Open(cfg Config) *Log {
	folder := cfg.folder()
	l := &Log{
		cfg: cfg, folder: folder, Area: draft.NewArea(cfg.Dir, folder, cfg.Disk),
		work: make(chan struct{}, 1), changed: make(chan struct{}), lastFile: rootNumber, epoch: time.Now().Add(-time.Hour),
	}
	l.Root = &File{log: l, number: rootNumber, attr: record.Attr{ID: cfg.Export, Mode: p9.ModeDirectory}}
	l.mu.Lock()
	defer l.mu.Unlock()
	names := l.Area.List()
	keepAll := l.recover(names)
	l.migrate()
	for _, name := range names {
		if !keepAll && !l.Area.InUse(name) && !strings.HasSuffix(name, damagedSuffix) {
			_ = os.Remove(l.Area.Path(name)) // it is never read
		}
	}
	l.poke()
	return l
}

// recover reads the newest segment that was begun whole. It reports whether anything was damaged.
func (l *Log) recover(names []string) (damaged bool) {
	segments := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.HasSuffix(name, segmentSuffix) })
	slices.SortFunc(segments, func(a, b string) int { return cmp.Compare(draft.NumberOf(b), draft.NumberOf(a)) })
	for _, name := range segments {
		all, err := os.ReadFile(l.Area.Path(name))
		if err != nil {
			l.cfg.Logger.Error("cannot read the log of unsent changes; it is left for you to look at", "err", err)
			_ = os.Rename(l.Area.Path(name), l.Area.Path(name)+damagedSuffix) // or else the next start tries again
			return true
		}
		r := reader{log: l, number: draft.NumberOf(name)}
		if !r.read(all) {
			continue
		}
		if r.damaged {
			l.cfg.Logger.Error("the log of unsent changes is damaged; sending what is left of it", "copy", l.Area.Path(name)+damagedSuffix)
			_ = os.WriteFile(l.Area.Path(name)+damagedSuffix, all, 0o600) // the changes can be sent without it
		}
		l.resume(name, &r)
		return r.damaged
	}
	return false
}

// resume takes up what r has read, and goes on in a new segment.
func (l *Log) resume(name string, r *reader) {
	r.restore()
	l.disk = segment{file: l.Area.Open(name), number: r.number, end: r.end, ownFiles: map[*draft.File]struct{}{}}
	err := l.begin()
	if err == nil {
		return
	}
	l.disk.fallBehind(err)
	l.complainLocked(err)
	if l.disk.file.Truncate(r.end) != nil { // nothing can be noted, so what is sent now is sent again by the next process
		for e := l.first; e != nil; e = e.next {
			e.Suspect = e.Suspect || e.Draft != nil && e.Draft.Append
		}
	}
}

// A reader folds the records of one segment.
type reader struct {
	log    *Log
	number uint64

	files   map[uint64]*fileRecord
	entries map[uint64]*entryRecord
	flights map[uint64]*flightRecord
	end     int64 // of the last frame that counts
	damaged bool

	restored map[uint64]*File
}

type foundFrame struct {
	at, end int64
	records []byte
}

// read reports false if the segment's start was never finished.
func (r *reader) read(all []byte) bool {
	var frames []foundFrame
	durable := int64(-1)
	for at := 0; at < len(all); {
		h, records, length := parseFrame(r.number, all, at)
		if length > 0 {
			frames = append(frames, foundFrame{int64(at), int64(at + length), records})
			durable = max(durable, h.Durable)
			at += length
			continue
		}
		next := bytes.Index(all[at+1:], magic[:])
		if next < 0 {
			break
		}
		at += 1 + next
	}
	if durable < 0 {
		return false
	}
	// An entry that has gone may have taken its file along, so only those that stay show a tear.
	r.fold(frames, durable, nil)
	if torn := r.tornEntries(durable); len(torn) > 0 {
		r.fold(frames, durable, torn)
	}
	return true
}

// fold applies frames until one is missing past durable, or starts at an offset in torn.
func (r *reader) fold(frames []foundFrame, durable int64, torn map[int64]bool) {
	r.files = map[uint64]*fileRecord{}
	r.entries = map[uint64]*entryRecord{}
	r.flights = map[uint64]*flightRecord{}
	r.end = 0
	for _, f := range frames {
		if f.at != r.end && r.end >= durable || torn[f.at] {
			return
		}
		err := r.apply(f)
		r.damaged = r.damaged || f.at != r.end || err != nil
		r.end = f.end
	}
}

// tornEntries returns the offsets of the frames past durable whose entries have lost bytes in their own files.
func (r *reader) tornEntries(durable int64) map[int64]bool {
	torn := map[int64]bool{}
	for _, e := range r.entries {
		wasSynced := e.firstAt < durable || e.late && !e.Behind // a save is synced before its call fails
		if !wasSynced && e.hasDraft && e.location.PackedAt < 0 && r.log.Area.Check(e.shape, e.location) != nil {
			torn[e.firstAt] = true
		}
	}
	return torn
}

func (r *reader) apply(f foundFrame) error {
	c := &coder{buf: f.records, decoding: true}
	for len(c.buf) > 0 && c.err == nil {
		var kind recordKind
		num(c, &kind)
		switch kind {
		case kindFile:
			file := new(fileRecord)
			file.code(c)
			r.files[file.number] = file
		case kindEntry:
			r.applyEntry(c, f.at)
		case kindDrop:
			var list []uint64
			numbers(c, &list)
			for _, n := range list {
				delete(r.entries, n)
			}
		case kindFlight:
			flight := new(flightRecord)
			flight.code(c)
			r.flights[flight.seq] = flight
		case kindLanding:
			var seq uint64
			num(c, &seq)
			delete(r.flights, seq)
		default:
			return errMalformed
		}
	}
	return c.err
}

func (r *reader) applyEntry(c *coder, at int64) {
	e := &entryRecord{firstAt: at}
	e.code(c)
	if c.err != nil || !e.isSound() || e.location.File != "" && !filepath.IsLocal(e.location.File) {
		c.err = errMalformed
		return
	}
	if old := r.entries[e.number]; old != nil && old.location == e.location {
		e.firstAt = old.firstAt
	}
	r.entries[e.number] = e
}

// file returns the File with a number. One whose record is lost can only end as a conflict.
func (r *reader) file(number uint64) *File {
	if f := r.restored[number]; f != nil || number == 0 {
		return f
	}
	l := r.log
	f := &File{log: l, number: number, dir: l.Root, name: fmt.Sprint("lost+", number), attr: record.Attr{Mode: p9.ModeRegular | 0o600}, lost: true}
	r.restored[number] = f
	l.lastFile = max(l.lastFile, number)
	if saved := r.files[number]; saved != nil {
		f.attr = saved.attr
		f.ino = saved.ino
		f.lost = saved.lost
		f.move(cmp.Or(r.file(saved.dir), l.Root), saved.name)
	}
	return f
}

// restore puts the entries and flights in the log.
func (r *reader) restore() {
	l := r.log
	r.restored = map[uint64]*File{rootNumber: l.Root}
	inFlight := map[uint64]bool{}
	for _, f := range r.flights {
		for _, n := range slices.Concat(f.groups...) {
			inFlight[n] = true
		}
	}
	entries := map[uint64]*Entry{}
	for _, number := range slices.Sorted(maps.Keys(r.entries)) {
		saved := r.entries[number]
		l.lastNumber = number
		// Its call never returned. A power cut may have taken the note that it was sent, and only a whole file can be sent twice.
		if !saved.late && !inFlight[number] && (saved.Kind != record.StepWrite || !saved.shape.IsWhole()) {
			continue
		}
		entries[number] = r.entry(saved)
		l.link(entries[number])
	}
	for _, seq := range slices.Sorted(maps.Keys(r.flights)) {
		r.restoreFlight(r.flights[seq], entries)
	}
	for _, f := range r.restored {
		isComing := len(f.entries) > 0 && f.entries[0].Kind == record.StepMake
		f.lost = f.lost || !f.isMade() && !isComing
	}
}

func (r *reader) entry(saved *entryRecord) *Entry {
	e := &Entry{Change: saved.Change, Number: saved.number, Tmp: saved.tmp, Late: saved.late}
	e.File = r.file(saved.file)
	e.Dir = r.file(saved.dir)
	e.NewDir = r.file(saved.newDir)
	e.Victim = r.file(saved.victim)
	e.ordered = e.Behind && !saved.refused
	e.abandoned = !e.Behind
	if saved.hasDraft {
		e.Draft = r.log.Area.Restore(saved.shape, saved.location)
		e.Late = !e.isTentative()
		e.unverified = true
		e.Suspect = e.Suspect || r.damaged && !saved.shape.IsWhole() // what it lay over may be lost, or it may have been made
	}
	return e
}

func (r *reader) restoreFlight(saved *flightRecord, entries map[uint64]*Entry) {
	f := &Flight{Departure: &Departure{Seq: saved.seq, Single: saved.single}}
	copy(f.Departure.Client[:], saved.client)
	for _, number := range saved.slots {
		f.Departure.Slots = append(f.Departure.Slots, r.file(number))
	}
	for _, numbers := range saved.groups {
		var g Group
		for _, n := range numbers {
			if e := entries[n]; e != nil && e.flight == nil {
				e.flight = f
				g = append(g, e)
			}
		}
		if len(g) > 0 {
			f.Groups = append(f.Groups, g)
		}
		if len(g) == 0 || len(g) < len(numbers) {
			f.Departure.Client = record.ClientID{} // its answer could not be understood, so it is not asked for
		}
	}
	if len(f.Groups) > 0 {
		r.log.flights = append(r.log.flights, f)
	}
}
