//go:build linux

package browse

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// A node is an entry of a snapshot.
type node struct {
	fs.Inode
	*mount
	entry tree.Entry

	mu      sync.Mutex
	listing tree.Listing // guarded by mu; of a folder, once it has been read
}

var _ interface {
	fs.NodeGetattrer
	fs.NodeLookuper
	fs.NodeReaddirer
	fs.NodeReadlinker
	fs.NodeOpener
	fs.NodeGetxattrer
	fs.NodeListxattrer
} = (*node)(nil)

func setAttr(out *fuse.Attr, e *tree.Entry) {
	modified := e.Modified.Time()
	out.SetTimes(&modified, &modified, &modified)
	out.Mode = e.Mode
	out.Owner = fuse.Owner{Uid: e.UID, Gid: e.GID}
	out.Size = uint64(e.Size())
	out.Blksize = 4096
	out.Blocks = uint64(e.Size()-e.Holes+511) / 512 // by which cp and tar know to look for holes
	out.Rdev = uint32(e.Rdev)
	out.Nlink = 1
}

// child answers a lookup that found e, which may be nil.
func (m *mount) child(ctx context.Context, parent *fs.Inode, e *tree.Entry, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	if e == nil {
		return nil, syscall.ENOENT
	}
	setAttr(&out.Attr, e)
	// The inode stays the same, so that the kernel keeps what it has read. Only "latest" ever changes.
	if known := parent.GetChild(e.Name); known != nil && known.Operations().(*node).entry.Target == e.Target {
		return known, 0
	}
	return parent.NewInode(ctx, &node{mount: m, entry: *e}, fs.StableAttr{Mode: uint32(e.Type())}), 0
}

func dirStream(listing tree.Listing) fs.DirStream {
	entries := make([]fuse.DirEntry, len(listing))
	for i, e := range listing {
		entries[i] = fuse.DirEntry{Name: e.Name, Mode: e.Mode}
	}
	return fs.NewListDirStream(entries)
}

func (n *node) source() tree.Source { return n.reader.Chunk }

func (n *node) entries() (tree.Listing, syscall.Errno) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listing == nil {
		listing, err := n.source().Listing(n.ctx, n.entry.Content)
		if err != nil {
			return nil, n.fail(n.Path(nil), err)
		}
		n.listing = listing
	}
	return n.listing, 0
}

func (n *node) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	setAttr(&out.Attr, &n.entry)
	return 0
}

func (n *node) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	listing, errno := n.entries()
	if errno != 0 {
		return nil, errno
	}
	return n.child(ctx, &n.Inode, listing.Find(name), out)
}

func (n *node) Readdir(context.Context) (fs.DirStream, syscall.Errno) {
	listing, errno := n.entries()
	return dirStream(listing), errno
}

func (n *node) Readlink(context.Context) ([]byte, syscall.Errno) { return []byte(n.entry.Target), 0 }

// answer copies a value as the xattr calls want it.
func answer(dest []byte, value string) (uint32, syscall.Errno) {
	if len(dest) < len(value) {
		return uint32(len(value)), syscall.ERANGE
	}
	return uint32(copy(dest, value)), 0
}

func (n *node) Getxattr(_ context.Context, name string, dest []byte) (uint32, syscall.Errno) {
	for _, xattr := range n.entry.Xattrs {
		if xattr.Name == name {
			return answer(dest, xattr.Value)
		}
	}
	return 0, syscall.ENODATA
}

func (n *node) Listxattr(_ context.Context, dest []byte) (uint32, syscall.Errno) {
	var names strings.Builder
	for _, xattr := range n.entry.Xattrs {
		names.WriteString(xattr.Name + "\x00")
	}
	return answer(dest, names.String())
}

func (n *node) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	pieces, err := n.source().Pieces(n.ctx, n.entry.Content)
	if err != nil {
		return nil, 0, n.fail(n.Path(nil), err)
	}
	file := &openFile{node: n, pieces: pieces, ends: make([]int64, len(pieces))}
	var end int64
	for i, piece := range pieces {
		end += piece.Len
		file.ends[i] = end
	}
	return file, fuse.FOPEN_KEEP_CACHE, 0
}

// An openFile never changes.
type openFile struct {
	node   *node
	pieces []tree.Piece
	ends   []int64 // the offset after each piece
}

var _ interface {
	fs.FileReader
	fs.FileLseeker
} = (*openFile)(nil)

// Lseek answers SEEK_DATA and SEEK_HOLE. The kernel does the others itself.
func (f *openFile) Lseek(_ context.Context, off uint64, whence uint32) (uint64, syscall.Errno) {
	size := uint64(f.node.entry.Size())
	if off >= size {
		return 0, syscall.ENXIO
	}
	wantHole := whence == unix.SEEK_HOLE
	i, _ := slices.BinarySearch(f.ends, int64(off)+1)
	for ; i < len(f.pieces); i++ {
		if f.pieces[i].IsHole() == wantHole {
			return max(off, uint64(f.ends[i]-f.pieces[i].Len)), 0
		}
	}
	if wantHole {
		return size, 0
	}
	return 0, syscall.ENXIO
}

func (f *openFile) Read(_ context.Context, dest []byte, off int64) (fuse.ReadResult, syscall.Errno) {
	filled := 0
	i, _ := slices.BinarySearch(f.ends, off+1)
	for ; i < len(f.pieces) && filled < len(dest); i++ {
		piece := f.pieces[i]
		left := f.ends[i] - off - int64(filled)
		part := dest[filled:][:min(left, int64(len(dest)-filled))]
		filled += len(part)
		if piece.IsHole() {
			clear(part)
			continue
		}
		chunk, err := f.node.reader.Chunk(f.node.ctx, piece.ID)
		if err == nil && int64(len(chunk)) != piece.Len {
			err = errors.New("a chunk has the wrong length")
		}
		if err != nil {
			return nil, f.node.fail(f.node.Path(nil), err)
		}
		copy(part, chunk[piece.Len-left:])
	}
	return fuse.ReadResultData(dest[:filled]), 0
}
