package local

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// blockSize is the unit in which zeros become holes.
const blockSize = 4096

// A Partial is a download in progress, beside the file that it will replace or in that file itself.
type Partial struct {
	dir  Dir
	name string // empty once there is nothing to remove
	file *os.File
	left []record.Range // what an earlier download has written
}

// OpenPartial makes the file name in dir, or takes over the one that an earlier
// download left. If that is in use, or is not such a file, it makes another.
func OpenPartial(dir Dir, name string) (*Partial, error) {
	f, err := dir.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL|nonBlocking, 0o600)
	made := err == nil
	if errors.Is(err, fs.ErrExist) {
		if f, _, err = OpenRegular(dir, name, os.O_RDWR); err != nil {
			return OpenPartial(dir, files.TempName())
		}
	} else if err != nil {
		return nil, err
	}
	// The name is looked at after the lock, since the last holder may have renamed the file.
	if tryLock(f) {
		held, err1 := f.Stat()
		named, err2 := dir.Lstat(name)
		if err1 == nil && err2 == nil && os.SameFile(held, named) && (made || isPrivate(held)) {
			return &Partial{dir: dir, name: name, file: f}, nil
		}
	}
	_ = f.Close() // nothing was written
	return OpenPartial(dir, files.TempName())
}

// OpenInPlace makes the regular file name in dir a download's own.
func OpenInPlace(dir Dir, name string) (*Partial, error) {
	f, _, err := OpenRegular(dir, name, os.O_RDWR)
	return &Partial{dir: dir, file: f}, err
}

// Begin readies the file for a version of this size. What it holds stays, as a source of chunks.
func (p *Partial) Begin(size int64) error {
	info, err := p.file.Stat()
	if err != nil {
		return err
	}
	p.left = Extents(p.file, min(size, info.Size()))
	return p.file.Truncate(size)
}

// Holds reports whether the file had bytes in r at Begin.
func (p *Partial) Holds(r record.Range) bool { return len(record.Overlap(r, p.left)) > 0 }

// ReadAt reads what has been written.
func (p *Partial) ReadAt(b []byte, off int64) (int, error) { return p.file.ReadAt(b, off) }

var zeroBlock [blockSize]byte

// Fill makes the file hold data at off, once after each Begin. It writes only
// the blocks that differ, so zeros stay holes.
func (p *Partial) Fill(data []byte, off int64) error {
	whole := record.Range{Off: off, Len: int64(len(data))}
	var had []byte
	if p.Holds(whole) {
		buf, giveBack := transfer.Borrow(whole.Len)
		defer giveBack()
		if _, err := io.ReadFull(io.NewSectionReader(p.file, off, whole.Len), buf); err != nil {
			return err
		}
		had = buf
	}
	var differ []record.Range
	for _, b := range record.Cut([]record.Range{whole}, blockSize) {
		was := zeroBlock[:b.Len]
		if had != nil {
			was = b.In(had, off)
		}
		if !bytes.Equal(b.In(data, off), was) {
			differ = record.Extend(differ, b)
		}
	}
	for _, r := range differ {
		if _, err := p.file.WriteAt(r.In(data, off), r.Off); err != nil {
			return err
		}
	}
	return nil
}

// Commit gives the file its attributes, makes it durable if sync is set, and
// then gives it the name. The caller syncs the folder. An attribute that is
// refused is only a flaw, since the bytes matter more.
func (p *Partial) Commit(name string, set record.Set, sync bool) (flaw, err error) {
	if set.HasUID || set.HasGID {
		flaw = p.file.Chown(owners(set))
	}
	// Some file systems have no modes.
	if err := p.file.Chmod(files.LocalMode(set.Mode)); err != nil && !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, fs.ErrPermission) {
		return nil, err
	}
	if set.HasMTime {
		flaw = cmp.Or(flaw, p.dir.Chtimes(cmp.Or(p.name, name), time.Time{}, set.MTime.Time()))
	}
	if sync {
		if err := p.file.Sync(); err != nil {
			return nil, err
		}
	}
	if p.name != "" {
		if err := p.dir.Rename(p.name, name); err != nil {
			return nil, err
		}
	}
	p.name = ""
	return flaw, nil
}

// Close ends the download. Unless it was committed, the file is removed, or
// left for a later download if keep is set and there is something in it.
func (p *Partial) Close(keep bool) {
	if p.name != "" && (!keep || p.isEmpty()) {
		_ = p.dir.Remove(p.name) // if it stays, the next download finds it
	}
	_ = p.file.Close() // Commit has synced it, where that matters
}

func (p *Partial) isEmpty() bool {
	info, err := p.file.Stat()
	return err != nil || len(Extents(p.file, info.Size())) == 0
}
