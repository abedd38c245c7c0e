package hintdb

import (
	"encoding/binary"
	"errors"
	"io"
	"io/fs"

	"github.com/syndtr/goleveldb/leveldb/storage"
)

// checkedStorage refuses a table that is missing or has a damaged footer. No
// checksum covers a footer, and LevelDB allocates whatever lengths it gives,
// also on goroutines of its own. The refusal is of the kind that makes LevelDB
// give up a compaction rather than try it for ever.
type checkedStorage struct{ storage.Storage }

func (s checkedStorage) Open(fd storage.FileDesc) (storage.Reader, error) {
	r, err := s.Storage.Open(fd)
	if fd.Type != storage.TypeTable {
		return r, err
	}
	if err == nil {
		if err = checkFooter(r); err == nil {
			return r, nil
		}
		_ = r.Close() // only read
	}
	if errors.Is(err, errFooter) || errors.Is(err, fs.ErrNotExist) {
		err = &storage.ErrCorrupted{Fd: fd, Err: err}
	}
	return nil, err
}

var errFooter = errors.New("bad table footer")

// checkFooter checks that the two offsets and two lengths at the start of a
// table's footer lie within the table.
func checkFooter(r storage.Reader) error {
	var footer [48]byte
	size, err := r.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if size < int64(len(footer)) {
		return errFooter
	}
	if _, err := r.ReadAt(footer[:], size-int64(len(footer))); err != nil {
		return err
	}
	rest := footer[:]
	for range 4 {
		v, n := binary.Uvarint(rest)
		if n <= 0 || v > uint64(size) {
			return errFooter
		}
		rest = rest[n:]
	}
	_, err = r.Seek(0, io.SeekStart)
	return err
}
