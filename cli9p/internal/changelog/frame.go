//go:build linux

package changelog

import (
	"bytes"
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
)

// A frame is records that survive a crash together or not at all. On disk it is
// a header, the bytes of small drafts, and the records.
type frame struct {
	disk    *segment
	data    []byte // starts with room for the header
	records coder

	// What holds once it has been written.
	saved  []*File
	stored []storedDraft
	own    []*draft.File
}

type storedDraft struct {
	draft *draft.Draft
	at    int64
}

// A header's checksum also covers the segment's number and the frame's offset,
// so that a frame inside a draft's bytes is not taken for one of the log's.
type header struct {
	Magic   [4]byte
	Sum     uint64 // of the rest of the frame
	Data    uint32 // bytes of drafts
	Records uint32 // bytes of records
	Durable int64  // so much of the segment was on the disk when this was written; -1 in an unfinished start
}

var (
	magic      = [4]byte{0xf1, 'l', 'o', 'g'}
	headerSize = binary.Size(header{})
)

const summedFrom = 12 // in a frame

func frameSum(segment uint64, at int64, rest []byte) uint64 {
	h := xxhash.NewWithSeed(segment<<40 ^ uint64(at))
	_, _ = h.Write(rest) // it cannot fail
	return h.Sum64()
}

// bytes returns the frame as it goes on the disk.
func (fr *frame) bytes(durable int64) []byte {
	h := header{Magic: magic, Data: uint32(len(fr.data) - headerSize), Records: uint32(len(fr.records.buf)), Durable: durable}
	b := append(fr.data, fr.records.buf...)
	_, _ = binary.Encode(b, binary.LittleEndian, &h) // there is room
	binary.LittleEndian.PutUint64(b[len(magic):], frameSum(fr.disk.number, fr.disk.end, b[summedFrom:]))
	return b
}

// parseFrame returns the frame at an offset of a segment, and its length; or zero if there is none.
func parseFrame(segment uint64, all []byte, at int) (h header, records []byte, length int) {
	b := all[at:]
	if len(b) < headerSize || !bytes.HasPrefix(b, magic[:]) {
		return h, nil, 0
	}
	_, _ = binary.Decode(b, binary.LittleEndian, &h) // it is long enough
	length = headerSize + int(h.Data) + int(h.Records)
	if length > len(b) || frameSum(segment, int64(at), b[summedFrom:length]) != h.Sum {
		return h, nil, 0
	}
	return h, b[length-int(h.Records) : length], length
}

func (fr *frame) kind(k recordKind) { num(&fr.records, &k) }

// file adds the records of f and the folders above it, where the segment lacks them, and returns f's number.
func (fr *frame) file(f *File) uint64 {
	if f == nil {
		return 0
	}
	dir := fr.file(f.dir)
	if f.number != rootNumber && f.savedIn != fr.disk.number {
		fr.kind(kindFile)
		(&fileRecord{f.number, dir, f.name, f.attr, f.ino, f.lost}).code(&fr.records)
		f.savedIn = fr.disk.number
		fr.saved = append(fr.saved, f)
	}
	return f.number
}

// entry adds the record of e, as it is with the change c.
func (fr *frame) entry(e *Entry, c *Change) {
	r := entryRecord{Change: *c, number: e.Number, late: e.Late, refused: e.refusals > 0, tmp: e.Tmp}
	r.file = fr.file(c.File)
	r.dir = fr.file(c.Dir)
	r.newDir = fr.file(c.NewDir)
	r.victim = fr.file(c.Victim)
	if d := c.Draft; d != nil {
		r.hasDraft = true
		r.shape = d.Shape
		r.location = d.Location()
		if data := d.InMemory(); len(data) > 0 {
			r.location.File = fr.disk.file.Name()
			r.location.PackedAt = fr.disk.end + int64(len(fr.data))
			fr.data = append(fr.data, data...)
			fr.stored = append(fr.stored, storedDraft{d, r.location.PackedAt})
		} else if own := d.OwnFile(); own != nil {
			fr.own = append(fr.own, own)
		}
	}
	fr.kind(kindEntry)
	r.code(&fr.records)
}

func numbersOf(entries []*Entry) (list []uint64) {
	for _, e := range entries {
		list = append(list, e.Number)
	}
	return list
}

func (fr *frame) drop(entries []*Entry) {
	if list := numbersOf(entries); len(list) > 0 {
		fr.kind(kindDrop)
		numbers(&fr.records, &list)
	}
}

func (fr *frame) flight(f *Flight) {
	d := f.Departure
	r := flightRecord{client: string(d.Client[:]), seq: d.Seq, single: d.Single}
	for _, g := range f.Groups {
		r.groups = append(r.groups, numbersOf(g))
	}
	if first := f.Groups[0][0]; first.Tmp != 0 && first.isLarge() { // so that another process goes on with what has arrived
		fr.entry(first, &first.Change)
	}
	for _, file := range d.Slots {
		r.slots = append(r.slots, fr.file(file))
	}
	fr.kind(kindFlight)
	r.code(&fr.records)
}

func (fr *frame) landing(seq uint64) {
	fr.kind(kindLanding)
	num(&fr.records, &seq)
}
