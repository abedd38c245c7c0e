//go:build linux

package indexer

// A server that was started on demand may have been given a home folder for the
// sake of one small file. So it scans nothing by itself, and watches nothing.
// Each chunk that a client asks for earns some reading, which is spent where a
// copy is likeliest to be:
//
//  1. on the rest of a file that has turned out to hold a wanted chunk;
//  2. on the names in the export, and the first chunks of its files, largest first;
//  3. on whole files, in the order in which they were met.

import (
	"container/heap"
	"context"
	"io"
	"math"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	firstCredit = 4 << 20
	maxCredit   = 64 << 20

	// A byte that is asked for earns so many, since a disk is much faster than a
	// slow link. After a long run of bytes that were nowhere, it earns one.
	creditRatio = 16
	patience    = 16 << 20

	entryCost = 256 // what looking at a name counts for
	headSize  = 32 << 10
	pieceSize = 1 << 20

	maxMissed = 1 << 14
	maxLeads  = 1 << 17
	restTime  = time.Second // between the end of one survey and the next
)

// A seeker reads the export as far as clients have paid for it.
type seeker struct {
	x *Indexer

	mu      sync.Mutex // guards the rest, and is held while reading
	credit  int64
	barren  int64           // bytes asked for since one was last found
	missed  map[uint64]bool // the hashes of some of those
	uploads int64           // what may be read of changed files, unasked

	folders    []page // to be surveyed, in order
	surveyed   time.Time
	surveyLead int64 // by how much the survey has cost more than the heads

	leads     map[uint64]*lead // by their IDs in the index
	promising []*lead          // the last is read first
	heads     bySize
	rest      []*lead
}

// A page is a part of a folder.
type page struct {
	path   string
	cookie uint64
}

// A lead is a file that has not been read to its end.
type lead struct {
	job
	id   uint64
	size int64
	next int64 // where to go on; size once it is done
}

type bySize []*lead

func (h bySize) Len() int           { return len(h) }
func (h bySize) Less(i, j int) bool { return h[i].size > h[j].size }
func (h bySize) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *bySize) Push(l any)        { *h = append(*h, l.(*lead)) }
func (h *bySize) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

func newSeeker(x *Indexer) *seeker {
	return &seeker{x: x, credit: firstCredit, uploads: firstCredit, missed: map[uint64]bool{}, leads: map[uint64]*lead{}}
}

// missing notes a chunk that the index lacks, and reads on. It reports whether it has read anything.
func (s *seeker) missing(key chunkdb.Key) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.missed) >= maxMissed {
		clear(s.missed)
	}
	s.missed[key.Hash] = true
	s.barren += int64(key.Len)
	s.uploads += int64(key.Len)
	s.earn(key)
	if s.isIdle() && time.Since(s.surveyed) > restTime {
		s.folders = []page{{}}
	}
	before := s.credit
	for s.credit > 0 && !s.isIdle() {
		s.step()
	}
	return s.credit != before
}

// found notes that f had a chunk, and reads on in f if it has more.
func (s *seeker) found(key chunkdb.Key, f chunkdb.File) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.barren = 0
	s.uploads += int64(key.Len)
	s.earn(key)
	if f.Version == 0 && s.leads[f.ID] == nil && !strings.HasPrefix(f.Path, trashMark) { // an earlier server began on it
		s.add(&lead{job: job{path: f.Path}, id: f.ID, size: math.MaxInt64})
	}
	if l := s.leads[f.ID]; l != nil {
		s.promote(l)
	}
}

// These need s.mu, down to admits.

func (s *seeker) earn(key chunkdb.Key) {
	earned := int64(key.Len)
	if s.barren < patience {
		earned *= creditRatio
	}
	s.credit = min(s.credit+earned, maxCredit)
}

func (s *seeker) isIdle() bool {
	return len(s.promising)+len(s.folders)+len(s.heads)+len(s.rest) == 0
}

func (s *seeker) promote(l *lead) {
	if l.next < l.size && !slices.Contains(s.promising, l) {
		s.promising = append(s.promising, l)
	}
}

func (s *seeker) step() {
	before := s.credit
	switch {
	case len(s.promising) > 0:
		last := len(s.promising) - 1
		if !s.read(s.promising[last], pieceSize) {
			s.promising = slices.Delete(s.promising, last, last+1)
		}
	case len(s.folders) > 0 && (s.surveyLead <= 0 || len(s.heads) == 0):
		s.survey()
		s.surveyLead += before - s.credit
	case len(s.heads) > 0:
		if l := heap.Pop(&s.heads).(*lead); s.read(l, headSize) {
			s.rest = append(s.rest, l)
		}
		s.surveyLead -= before - s.credit
	case !s.read(s.rest[0], pieceSize):
		s.rest = s.rest[1:]
	}
	if s.isIdle() {
		s.surveyed = time.Now()
		s.surveyLead = 0
	}
}

// survey looks at the next page of names.
func (s *seeker) survey() {
	at := s.folders[0]
	s.folders = s.folders[1:]
	s.credit -= entryCost
	held, _, err := s.x.Tree.Find(s.x.Tree.Root, at.path, record.ID{})
	if err != nil {
		return
	}
	defer held.Close()
	dir, ok := openFolder(held)
	if !ok {
		return
	}
	defer dir.Close()
	names, cookie, _ := dir.Names(at.cookie, record.MaxEntries)
	if cookie != 0 {
		s.folders = append(s.folders, page{at.path, cookie})
	}
	for _, e := range names {
		s.credit -= entryCost
		name := path.Join(at.path, e.Name)
		switch a, err := s.x.Tree.StatAt(dir, e.Name); {
		case err != nil:
		case a.Mode.IsDir() && len(s.folders) < maxLeads:
			s.folders = append(s.folders, page{path: name})
		case a.Size >= chunkdb.MinSize && s.x.isStale(&a, name):
			s.add(&lead{job: job{path: name}, id: a.ID.Ino, size: a.Size})
		}
	}
}

func (s *seeker) add(l *lead) {
	if known := s.leads[l.id]; known != nil {
		known.job = l.job
	} else if len(s.leads) < maxLeads {
		s.leads[l.id] = l
		heap.Push(&s.heads, l)
	}
}

// read indexes about n more bytes of l, and reports whether any are left.
func (s *seeker) read(l *lead, n int64) (more bool) {
	if l.next < l.size {
		s.credit -= entryCost
		if fd, f, size := s.x.open(l.job); fd == host.None || f.ID != l.id {
			fd.Close()
			l.next = l.size
		} else {
			l.size = size
			s.readPiece(l, fd, f, n)
			fd.Close()
		}
	}
	if l.next >= l.size && s.leads[l.id] == l {
		delete(s.leads, l.id)
	}
	return l.next < l.size
}

func (s *seeker) readPiece(l *lead, fd host.FD, f chunkdb.File, n int64) {
	if l.next == 0 {
		s.x.Files.Add(1)
	}
	start := min(max(l.next, fd.NextData(l.next, l.size)), l.size)
	n = min(n, l.size-start)
	s.credit -= n
	s.x.Bytes.Add(n)
	var chunks []chunkdb.Chunk
	err := chunkdb.Scan(context.Background(), io.NewSectionReader(fd, start, n), start, func(c chunkdb.Chunk, _ []byte) error {
		chunks = append(chunks, c)
		return nil
	})
	l.next = start + n
	if err != nil || len(chunks) == 0 {
		l.next = l.size
		return
	}
	if last := len(chunks) - 1; l.next < l.size { // the piece's end has cut that one short
		l.next = chunks[last].Off
		chunks = chunks[:last]
		f.Version = 0
	}
	s.x.Index.Put(f, chunks)
	for _, c := range chunks {
		if s.missed[c.Hash] {
			delete(s.missed, c.Hash)
			s.promote(l)
		}
	}
}

// admits reports whether a file that has changed is to be read now. It is if
// clients have sent about as much. Any other is left for when they pay for it.
func (s *seeker) admits(j job, f chunkdb.File, size int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if size <= s.uploads {
		s.uploads -= size
		return true
	}
	f.Version = 0
	s.x.Index.Put(f, nil) // so that Locate knows where it is
	s.add(&lead{job: j, id: f.ID, size: size})
	return false
}

// notice has a folder that is new, or has moved, surveyed next.
func (s *seeker) notice(dir string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.folders) < maxLeads {
		s.folders = slices.Insert(s.folders, 0, page{path: dir})
	}
}

// runOnDemand is Run without the scans. It sweeps only if the index has grown.
func (x *Indexer) runOnDemand(ctx context.Context, housekeep func()) {
	x.Ready.Store(true)
	x.Log.Info("index ready", "on_demand", true)
	var swept int64
	for pause := firstSweep; ; pause = rescan {
		housekeep()
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		if read := x.Files.Load(); read > swept {
			swept = read
			x.sweep(ctx)
		}
	}
}
