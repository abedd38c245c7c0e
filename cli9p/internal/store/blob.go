//go:build linux

package store

import (
	"bytes"
	"container/list"
	"errors"
	"os"
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// BlockSize is the unit in which a copy is present or absent.
const BlockSize = 32 << 10

// ErrMissing means that the cache does not have the bytes.
var ErrMissing = errors.New("not in the cache")

// A Blob is a copy of some or all of one version of a file.
type Blob struct {
	s     *Store
	n     uint64
	space atomic.Int64 // that its blocks take

	// Guarded by Store.mu. Size is changed under mu too.
	meta
	refs    int
	place   *list.Element
	learned *transfer.Experience // nil until it is needed

	opening sync.Mutex
	file    *os.File // nil until it is needed; guarded by opening

	mu      sync.RWMutex // guards the rest, and the file's contents
	sums    sums
	present int64          // blocks
	filled  []record.Range // the oldest first, for trim
	era     uint64         // counts the commits that were folded in
}

func (b *Blob) fileName() string { return b.s.path("blobs", strconv.FormatUint(b.n, 10)) }

func (b *Blob) open() (*os.File, error) {
	b.opening.Lock()
	defer b.opening.Unlock()
	if b.file != nil {
		return b.file, nil
	}
	f, err := b.s.folder.openBlob(b.n)
	if err == nil {
		b.file = f
	}
	return f, err
}

// Hold adds a reference.
func (b *Blob) Hold() *Blob {
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	b.refs++
	return b
}

// Learned returns what has been learned in fetching b. It is kept only for a large file.
func (b *Blob) Learned() *transfer.Experience {
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	if b.learned == nil && b.Size > 4*BlockSize {
		b.learned = new(transfer.Experience)
	}
	return b.learned
}

// Release drops a reference.
func (b *Blob) Release() {
	s := b.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if b.refs--; b.refs > 0 {
		return
	}
	if b.file != nil { // nobody else can be looking at it
		b.file.Close()
		b.file = nil
	}
	if b.present == 0 {
		prev := s.blobs[b.Prev[0]]
		s.drop(b)
		if prev != nil && prev.Path == b.Path && s.byPath[b.Path] == nil {
			s.byPath[prev.Path] = prev
		}
	}
}

// Align widens r to whole blocks, within a file of that size.
func Align(r record.Range, size int64) record.Range {
	off := r.Off - r.Off%BlockSize
	return record.Range{Off: off, Len: (r.End()+BlockSize-1)/BlockSize*BlockSize - off}.Clip(record.Range{Len: size})
}

func blocks(r record.Range) []record.Range { return record.Cut([]record.Range{r}, BlockSize) }

// Complete reports whether all blocks are present.
func (b *Blob) Complete() bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.present*BlockSize >= b.Size
}

// Missing returns the absent blocks that r touches.
func (b *Blob) Missing(r record.Range) (missing []record.Range) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if b.present*BlockSize >= b.Size {
		return nil
	}
	for _, k := range blocks(Align(r, b.Size)) {
		if b.sums.get(k.Off) == absent {
			missing = record.Extend(missing, k)
		}
	}
	return missing
}

var scratch = sync.Pool{New: func() any { return new([BlockSize]byte) }}

// ReadAt reads all of p, or fails with ErrMissing.
func (b *Blob) ReadAt(p []byte, off int64) (int, error) {
	b.mu.RLock()
	bad, ok := b.read(p, off)
	b.mu.RUnlock()
	if ok {
		return len(p), nil
	}
	if bad.Len > 0 {
		b.s.log.Warn("part of the cache fails its checksum, as it may after a crash; fetching it again", "file", b.fileName(), "offset", bad.Off)
		b.mu.Lock()
		b.forget(bad)
		b.mu.Unlock()
		b.changed(nil)
	}
	return 0, ErrMissing
}

// read returns the blocks that it found damaged, if that is why it failed.
func (b *Blob) read(p []byte, off int64) (bad record.Range, ok bool) {
	want := record.Range{Off: off, Len: int64(len(p))}
	if want.End() > b.Size {
		return bad, false
	}
	all := blocks(Align(want, b.Size))
	var inner record.Range // the blocks that lie wholly in p
	for _, k := range all {
		if b.sums.get(k.Off) == absent {
			return bad, false
		}
		if k.Clip(want) == k {
			if inner.Len == 0 {
				inner.Off = k.Off
			}
			inner.Len += k.Len
		}
	}
	file, err := b.open()
	if err != nil {
		return Align(want, b.Size), false // or else they would never be fetched again
	}
	if inner.Len > 0 {
		_, _ = file.ReadAt(inner.In(p, off), inner.Off) // the sums show what came of it
	}
	edge := scratch.Get().(*[BlockSize]byte)
	defer scratch.Put(edge)
	for _, k := range all {
		part, data := k.Clip(want), edge[:k.Len]
		if b.sums.get(k.Off) == zero {
			clear(part.In(p, off))
			continue
		} else if part == k {
			data = k.In(p, off)
		} else {
			_, _ = file.ReadAt(data, k.Off)
			copy(part.In(p, off), part.In(data, k.Off))
		}
		if sumOf(data) != b.sums.get(k.Off) {
			if bad.Len == 0 {
				bad.Off = k.Off
			}
			bad.Len = k.End() - bad.Off
		}
	}
	return bad, bad.Len == 0
}

// set changes one block's state. b.mu is held.
func (b *Blob) set(k record.Range, to sum) {
	count := func(s sum, n int64) {
		if s != absent {
			b.present += n
		}
		if s > zero {
			space := n * ((k.Len + 4095) &^ 4095)
			b.space.Add(space)
			b.s.used.Add(space)
		}
	}
	count(b.sums.get(k.Off), -1)
	count(to, +1)
	b.sums.set(k.Off, to)
}

// Era names the blob's contents. It changes when a commit is folded in.
func (b *Blob) Era() uint64 {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.era
}

// Fill stores whole blocks that were fetched in the given era, and indexes
// their chunks. If chunks is nil, it cuts them itself.
func (b *Blob) Fill(era uint64, data []byte, off int64, chunks []chunkdb.Chunk) error {
	err := b.s.WithSpace(func() error {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.era != era {
			return nil
		}
		return b.write(data, off)
	})
	if err != nil {
		return err
	}
	if chunks == nil {
		chunks = cut(data, off)
	}
	b.changed(chunks)
	return nil
}

func cut(data []byte, off int64) []chunkdb.Chunk {
	if len(data) < 128 || bytes.Equal(data[:min(len(data), BlockSize)], zeroBlock[:]) && bytes.Count(data, []byte{0}) == len(data) {
		return nil
	}
	return chunkdb.Split(data, off)
}

func (b *Blob) changed(chunks []chunkdb.Chunk) {
	if len(chunks) > 0 {
		b.s.index.Put(chunkdb.File{ID: b.n}, chunks)
	}
	b.s.mu.Lock()
	b.s.unsaved[b] = struct{}{}
	b.s.mu.Unlock()
	b.s.makeRoom()
}

// write stores whole blocks. Those of zeros take no space. b.mu is held.
func (b *Blob) write(data []byte, off int64) error {
	file, err := b.open()
	if err != nil {
		return err
	}
	r := record.Range{Off: off, Len: int64(len(data))}
	all := blocks(r)
	states := make([]sum, len(all))
	var runs, zeroed []record.Range
	for i, k := range all {
		if states[i] = sumOf(k.In(data, off)); states[i] != zero {
			runs = record.Extend(runs, k)
		} else {
			zeroed = record.Extend(zeroed, k)
		}
		b.set(k, absent)
	}
	punch(file, zeroed...)
	for _, run := range runs {
		if _, err := file.WriteAt(run.In(data, off), run.Off); err != nil {
			return err
		}
	}
	for i, k := range all {
		b.set(k, states[i])
	}
	if len(runs) > 0 {
		b.noteFilled(r)
	}
	return nil
}

// noteFilled puts r last in line for trim. b.mu is held.
func (b *Blob) noteFilled(r record.Range) {
	if b.filled = append(b.filled, r); int64(len(b.filled)) <= 2*b.present+64 {
		return
	}
	// The same blocks have been written over and over, and their order no longer matters.
	b.filled = nil
	b.sums.each(0, func(off int64, state sum) {
		if state != zero {
			b.filled = record.Extend(b.filled, record.Range{Off: off, Len: BlockSize})
		}
	})
}

// punch frees the disk under some blocks. Where holes cannot be made, the space comes back with the whole file.
func punch(file *os.File, ranges ...record.Range) {
	for _, r := range ranges {
		_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, r.Off, (r.Len+BlockSize-1)/BlockSize*BlockSize)
	}
}

// trim drops the part that was filled longest ago, and reports whether there was one.
func (b *Blob) trim() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.filled) == 0 {
		return false
	}
	r := b.filled[0].Clip(record.Range{Off: b.filled[0].Off, Len: 1 << 20})
	if b.filled[0] = (record.Range{Off: r.End(), Len: b.filled[0].Len - r.Len}); b.filled[0].Len == 0 {
		b.filled = b.filled[1:]
	}
	b.forget(r)
	return true
}

// forget drops the blocks that r touches. b.mu is held.
func (b *Blob) forget(r record.Range) {
	r = Align(r, b.Size)
	for _, k := range blocks(r) {
		b.set(k, absent)
	}
	if file, err := b.open(); err == nil {
		punch(file, r)
	}
}
