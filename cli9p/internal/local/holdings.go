package local

import (
	"context"
	"io"
	"os"
	"path"
	"sync"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
)

const (
	maxChunks = 1 << 19 // in one list: about 5 GB of files, in 30 MB of memory
	maxFiles  = 1 << 17 // that a Store knows of

	// scanRatio is how many local bytes are worth reading in the hope of not
	// fetching one: a disk is about that much faster than a slow link.
	scanRatio = 32
)

type place struct {
	in  *transfer.Version
	off int64
}

// A chunkList says where chunks were seen. It is a transfer.Holdings.
type chunkList struct {
	mu     sync.RWMutex
	places map[uint64]place // guarded by mu
}

// scan adds the chunks of r, which reads v. What cannot be read is left out.
func (l *chunkList) scan(ctx context.Context, v *transfer.Version, r io.ReaderAt) {
	_ = chunkdb.Scan(ctx, io.NewSectionReader(r, 0, v.Size), 0, func(c chunkdb.Chunk, _ []byte) error {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.places == nil {
			l.places = map[uint64]place{}
		} else if len(l.places) >= maxChunks {
			return io.EOF
		}
		l.places[c.Hash] = place{v, c.Off}
		return nil
	})
}

func (l *chunkList) Find(key chunkdb.Key, buf []byte, known bool) (*transfer.Version, int64, bool) {
	l.mu.RLock()
	at, ok := l.places[key.Hash]
	l.mu.RUnlock()
	if !ok || known {
		return nil, 0, false
	}
	n, _ := at.in.Data.ReadAt(buf[:key.Len], at.off)
	return at.in, at.off, chunkdb.KeyOf(buf[:n]) == key
}

// lazy is a list that is filled when it is first needed.
type lazy struct {
	fill func()
	list *chunkList
}

func (l lazy) Find(key chunkdb.Key, buf []byte, known bool) (*transfer.Version, int64, bool) {
	l.fill()
	return l.list.Find(key, buf, known)
}

// ChunksOf returns the chunks of v, which is read when the first is asked for.
func ChunksOf(ctx context.Context, v *transfer.Version) transfer.Holdings {
	list := new(chunkList)
	return lazy{sync.OnceFunc(func() { list.scan(ctx, v, v.Data) }), list}
}

// A Store finds chunks in the files that a folder held before a copy into it.
// It reads those files in proportion to what is to be fetched.
type Store struct {
	root Dir
	dirs []string
	list chunkList

	mu       sync.Mutex // guards the rest
	surveyed bool
	queue    []*stored
	bySize   map[int64]*stored
	byName   map[string]*stored
	credit   int64 // bytes that may still be read
}

type stored struct {
	root    Dir
	path    string
	size    int64
	scanned bool // guarded by Store.mu
}

func (s *stored) ReadAt(p []byte, off int64) (int, error) {
	f, _, err := OpenRegular(s.root, s.path, os.O_RDONLY)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	return f.ReadAt(p, off)
}

// NewStore returns the store of the files below some folders of root.
func NewStore(root Dir, dirs []string) *Store {
	return &Store{root: root, dirs: dirs, bySize: map[int64]*stored{}, byName: map[string]*stored{}}
}

// For returns the holdings for a new file. A file that was moved keeps its size
// or its name, so such files are read first.
func (s *Store) For(ctx context.Context, name string, size int64) transfer.Holdings {
	return lazy{sync.OnceFunc(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !s.surveyed {
			s.surveyed = true
			for _, dir := range s.dirs {
				s.survey(ctx, dir)
			}
		}
		s.credit += scanRatio * min(size, 1<<40)
		s.scan(ctx, s.bySize[size])
		s.scan(ctx, s.byName[name])
		for ; len(s.queue) > 0 && s.credit > size; s.queue = s.queue[1:] {
			s.scan(ctx, s.queue[0])
		}
	}), &s.list}
}

func (s *Store) scan(ctx context.Context, file *stored) {
	if file == nil || file.scanned || file.size > s.credit {
		return
	}
	file.scanned, s.credit = true, s.credit-file.size
	if f, _, err := OpenRegular(s.root, file.path, os.O_RDONLY); err == nil {
		defer f.Close()
		s.list.scan(ctx, &transfer.Version{Size: file.size, Data: file}, f)
	}
}

func (s *Store) survey(ctx context.Context, dir string) {
	infos, _ := ReadDir(s.root, dir) // what cannot be listed supplies nothing
	for _, info := range infos {
		switch name := path.Join(dir, info.Name()); {
		case len(s.queue) >= maxFiles || ctx.Err() != nil:
			return
		case info.IsDir():
			s.survey(ctx, name)
		case info.Mode().IsRegular() && info.Size() >= chunkdb.MinSize && path.Ext(name) != ".part":
			file := &stored{root: s.root, path: name, size: info.Size()}
			s.queue, s.bySize[file.size], s.byName[info.Name()] = append(s.queue, file), file, file
		}
	}
}
