package deflated

import (
	"iter"
	"sort"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxUnpacked is the most that a difference may decompress to.
const maxUnpacked = 8 << 20

// These options are valid, so neither fails.
var (
	packer = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBetterCompression), zstd.WithWindowSize(1<<20),
			zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false))
		return e
	})
	unpacker = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxUnpacked), zstd.WithDecoderConcurrency(1))
		return d
	})
)

// Differences describes the streams of f, given what f.Data shares with a base
// that the other end has. It leaves out those that are as cheap to send as they
// are, and those for which one record has no room.
func (f *Form) Differences(shared []delta.Match) (list []record.StreamDiff) {
	room := int64(record.MaxData)
	for i, part := range f.Parts {
		plain := describe(f.Data, part, shared)
		if plain == nil {
			continue
		}
		packed := packer().EncodeAll(plain, nil)
		if cost := int64(len(packed)) + 16; cost <= min(room, f.Streams[i].Len*3/4) {
			list = append(list, record.StreamDiff{Range: f.Streams[i], Data: packed})
			room -= cost
		}
	}
	return list
}

// Density estimates to what share of its length a part of a form compresses.
func Density(data []byte) float64 {
	const samples, sampleLen = 8, 16 << 10
	sample := data
	if len(data) > samples*sampleLen {
		sample = nil
		for i := range samples {
			sample = append(sample, data[len(data)/samples*i:][:sampleLen]...)
		}
	}
	return float64(len(packer().EncodeAll(sample, nil))) / float64(max(1, len(sample)))
}

// describe returns a part of data as copies and literals, or nil if it would be mostly literals.
// Numbers of one kind go together, since they compress better so.
func describe(data []byte, part record.Range, shared []delta.Match) []byte {
	var gaps, lengths, steps []byte
	var copies []record.Range
	var displacement int64
	at := part.Off
	first := sort.Search(len(shared), func(i int) bool { return shared[i].Off+shared[i].Len > at })
	for _, m := range shared[first:] {
		r := part.Clip(record.Range{Off: m.Off, Len: m.Len})
		if r.Len == 0 {
			break
		}
		step := m.Src - m.Off + part.Off - displacement
		gaps = appendNumber(gaps, int(r.Off-at))
		lengths = appendNumber(lengths, int(r.Len))
		steps = appendNumber(steps, int(step<<1^step>>63))
		copies = append(copies, r)
		displacement += step
		at = r.End()
	}
	literals := part.Len - record.Total(copies)
	if literals >= part.Len*7/8 || literals+int64(len(gaps)+len(lengths)+len(steps)) > maxUnpacked-16 {
		return nil
	}
	b := appendBytes(appendBytes(appendBytes(nil, gaps), lengths), steps)
	for _, r := range record.Without(part, copies) {
		b = append(b, r.In(data, 0)...)
	}
	return b
}

// Rebuild yields the place and the bytes of each stream, up to the first that
// cannot be made. With another base than the sender's they may be wrong.
func Rebuild(list []record.StreamDiff, base []byte) iter.Seq2[record.Range, []byte] {
	return func(yield func(record.Range, []byte) bool) {
		d := new(deflater)
		room := int64(MaxForm)
		for _, diff := range list {
			plain, err := unpacker().DecodeAll(diff.Data, nil)
			if err != nil || diff.Len > MaxForm {
				return
			}
			form, ok := apply(plain, base, int(min(room, maxRatio*diff.Len)))
			if !ok {
				return
			}
			room -= int64(len(form))
			stream, ok := d.stream(form, int(diff.Len))
			if !ok || !yield(diff.Range, stream) {
				return
			}
		}
	}
}

// apply is the reverse of describe, for a form of at most limit bytes.
func apply(plain, base []byte, limit int) (form []byte, ok bool) {
	literals := cursor{rest: plain}
	gaps := cursor{rest: literals.bytes()}
	lengths := cursor{rest: literals.bytes()}
	steps := cursor{rest: literals.bytes()}
	length := len(literals.rest)
	for all := lengths; len(all.rest) > 0 && length <= limit; {
		length += all.number()
	}
	if length > limit {
		return nil, false
	}
	form = make([]byte, 0, length)
	displacement := 0
	for len(gaps.rest) > 0 {
		form = append(form, literals.take(gaps.number())...)
		n, step := lengths.number(), steps.number()
		displacement += step>>1 ^ -(step & 1)
		src := len(form) + displacement
		if src < 0 || n > len(base)-src {
			return nil, false
		}
		form = append(form, base[src:src+n]...)
	}
	form = append(form, literals.rest...)
	return form, !literals.failed && !gaps.failed && !lengths.failed && !steps.failed
}
