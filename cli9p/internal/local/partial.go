package local

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// blockSize is the unit in which zeros become holes.
const blockSize = 4096

// A Partial is a download in progress, beside the file that it will replace.
type Partial struct {
	dir  *os.Root
	name string
	file *os.File
	left []record.Range // what an earlier download has written
}

// PartialName returns the name under which a download of name can be taken up again.
func PartialName(name string) string {
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf(".lbfs-%x.part", sum[:8])
}

// TempName returns a name that nothing has.
func TempName() string { return PartialName(rand.Text()) }

// OpenPartial makes the file name in dir, or takes over the one that an earlier
// download left. If that is in use, or is not such a file, it makes another.
func OpenPartial(dir *os.Root, name string) (*Partial, error) {
	f, err := dir.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	made := err == nil
	if errors.Is(err, fs.ErrExist) {
		if f, _, err = OpenRegular(dir, name, os.O_RDWR); err != nil {
			return OpenPartial(dir, TempName())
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
	return OpenPartial(dir, TempName())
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

// Commit makes the bytes durable and then gives them the name. The caller syncs the folder.
func (p *Partial) Commit(name string, mode fs.FileMode, mtime time.Time) error {
	// Some file systems have no modes, and the bytes matter more.
	if err := p.file.Chmod(mode); err != nil && !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, fs.ErrPermission) {
		return err
	}
	if err := p.dir.Chtimes(p.name, time.Time{}, mtime); err != nil {
		return err
	}
	if err := p.file.Sync(); err != nil {
		return err
	}
	if err := p.dir.Rename(p.name, name); err != nil {
		return err
	}
	p.name = ""
	return nil
}

// Close ends the download. Unless it was committed, the file is removed, or
// left for a later download if keep is set and there is something in it.
func (p *Partial) Close(keep bool) {
	if info, err := p.file.Stat(); p.name != "" && (!keep || err != nil || len(Extents(p.file, info.Size())) == 0) {
		_ = p.dir.Remove(p.name) // if it stays, the next download finds it
	}
	_ = p.file.Close() // Commit has synced it
}
