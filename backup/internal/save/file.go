//go:build linux

package save

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
	"github.com/lbfs9p/lbfs/chunkdb"
)

// put stores a chunk, unless a holder has it or this pass has stored it.
func (p *pass) put(kind pack.Kind, chunk []byte) (secret.ChunkID, error) {
	id := p.repo.Keys.Name(chunk)
	if p.rely(id) {
		return id, nil
	}
	p.added[id] = struct{}{}
	p.result.NewBytes += int64(len(chunk))
	if p.writer != nil && p.fatal == nil {
		p.fatal = p.writer.Add(kind, id, chunk)
	}
	return id, p.fatal
}

func (p *pass) sink() tree.Sink {
	return func(chunk []byte) (secret.ChunkID, error) { return p.put(pack.Tree, chunk) }
}

// rely reports whether a chunk need not be stored, and notes the pack that it is in.
func (p *pass) rely(id secret.ChunkID) bool {
	if at := p.index.Find(id); at.Pack != nil && at.Pack.Reliable() {
		p.relied[at.Pack] = true
		return true
	}
	_, added := p.added[id]
	return added
}

// relyOnAll reports whether every chunk of some content is stored.
func (p *pass) relyOnAll(content tree.Content) bool {
	checking := tree.Source(func(ctx context.Context, id secret.ChunkID) ([]byte, error) {
		if !p.rely(id) {
			return nil, errors.New("not held")
		}
		return p.source(ctx, id)
	})
	pieces, err := checking.Pieces(p.ctx, content)
	for _, piece := range pieces {
		if !piece.IsHole() && !p.rely(piece.ID) {
			return false
		}
	}
	return err == nil
}

// unchanged compares the ctime too, which no program can set back.
func unchanged(old, now *tree.Entry, size int64) bool {
	return old.Type() == tree.File && old.Changed != tree.Time{} && old.Changed == now.Changed &&
		old.Modified == now.Modified && old.Inode == now.Inode && old.Content.Size == size
}

func (p *pass) file(at *place, stat *unix.Stat_t, old *tree.Entry) (tree.Entry, error) {
	e := describe(stat)
	e.Content.Size = stat.Size
	if twin, ok := p.linked[e.LinkKey()]; ok && e.Linked {
		return twin, nil
	}
	if old != nil && unchanged(old, &e, stat.Size) && p.relyOnAll(old.Content) {
		e.Content = old.Content
		e.Holes = old.Holes
		e.Xattrs = old.Xattrs
		return e, nil
	}

	fd, err := open(at, unix.O_NONBLOCK) // it may have become a FIFO
	if err != nil {
		return e, err
	}
	defer unix.Close(fd)
	e, steady, err := p.read(disk.FD(fd))
	if err == nil && !steady {
		e, steady, err = p.read(disk.FD(fd))
	}
	if err != nil {
		return e, err
	}
	if !steady {
		p.repo.Warn(fmt.Errorf("%s kept changing while it was read, and is saved as it was found", at.path))
	}
	p.result.Read++
	if p.options.OnRead != nil {
		p.options.OnRead(at.path)
	}
	if e.Linked {
		p.linked[e.LinkKey()] = e
	}
	return e, nil
}

// read stores an open file, and reports whether it stayed the same meanwhile.
func (p *pass) read(fd disk.FD) (e tree.Entry, steady bool, err error) {
	began := time.Now()
	var before, after unix.Stat_t
	if err := unix.Fstat(int(fd), &before); err != nil {
		return e, false, err
	}
	e = describe(&before)
	if e.Type() != tree.File {
		return e, false, errors.New("it was replaced by something that is not a file")
	}
	e.Xattrs, err = xattrsOf(int(fd))
	if err != nil {
		return e, false, err
	}
	pieces, err := p.readPieces(fd, &before)
	if err != nil {
		return e, false, err
	}
	for _, piece := range pieces {
		if piece.IsHole() {
			e.Holes += piece.Len
		}
	}
	e.Content, err = p.sink().PutPieces(pieces)
	if err != nil {
		return e, false, err
	}
	if err := unix.Fstat(int(fd), &after); err != nil {
		return e, false, err
	}
	steady = before.Ctim == after.Ctim && before.Mtim == after.Mtim && before.Size == after.Size
	if !steady || couldChangeUnseen(e.Changed, began) {
		e.Changed = tree.Time{}
	}
	return e, steady, nil
}

// couldChangeUnseen reports whether a write after a read could get the ctime
// that the file has now, since the file system's clock moves in steps.
func couldChangeUnseen(changed tree.Time, read time.Time) bool {
	step := 20 * time.Millisecond
	if changed.Nsec == 0 {
		step = 2 * time.Second
	}
	return read.Sub(changed.Time()).Abs() < step
}

// readPieces reads up to the size that the file had, and not its holes.
func (p *pass) readPieces(fd disk.FD, stat *unix.Stat_t) ([]tree.Piece, error) {
	var pieces []tree.Piece
	var done int64
	skipTo := func(offset int64) {
		if offset > done {
			pieces = append(pieces, tree.Piece{Len: offset - done})
			done = offset
		}
	}
	scan := func(start, end int64) error {
		skipTo(start)
		return chunkdb.Scan(p.ctx, io.NewSectionReader(fd, start, end-start), start, func(_ chunkdb.Chunk, chunk []byte) error {
			id, err := p.put(pack.Data, chunk)
			pieces = append(pieces, tree.Piece{ID: id, Len: int64(len(chunk))})
			done += int64(len(chunk))
			p.showProgress(done)
			return err
		})
	}
	const smallestWithHole = 4 << 10
	if stat.Size <= smallestWithHole {
		err := scan(0, stat.Size)
		return pieces, err
	}
	for start, end := range fd.Extents(0, stat.Size) {
		if err := scan(start, end); err != nil || done < end { // it may have shrunk
			return pieces, err
		}
	}
	skipTo(stat.Size)
	return pieces, nil
}
