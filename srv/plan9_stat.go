package srv

import (
	"errors"
	"io"
	"math"
	"sync"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

func (r *request) attributes(file p9.File) (p9.QID, p9.Attr, error) {
	qid, _, attr, err := r.view(file).GetAttr(p9.AttrMaskAll)
	return qid, attr, err
}

// plan9QID has a version that moves with a file's contents, since Plan 9 caches them by it.
func plan9QID(qid p9.QID, attr *p9.Attr) p9.QID {
	qid.Type &= p9.TypeDir
	if attr.Mode.IsRegular() {
		changed := attr.CTimeSeconds*1e9 + attr.CTimeNanoSeconds + attr.MTimeSeconds*1e9 + attr.MTimeNanoSeconds
		qid.Version = uint32(changed^changed>>32) + uint32(attr.Size)
	}
	return qid
}

func plan9Time(seconds uint64) uint32 {
	return uint32(min(max(int64(seconds), 0), math.MaxUint32-1))
}

// describe returns the Dir of a file.
func (r *request) describe(file p9.File, name string) (lbfsproto.Dir, error) {
	qid, attr, err := r.attributes(file)
	if err != nil {
		return lbfsproto.Dir{}, err
	}
	accounts := &r.session.accounts
	d := lbfsproto.Dir{
		QID: plan9QID(qid, &attr), Name: name, ATime: plan9Time(attr.ATimeSeconds), MTime: plan9Time(attr.MTimeSeconds),
		User: accounts.userName(attr.UID), Group: accounts.groupName(attr.GID),
	}
	d.LastWriter = d.User
	d.Length = shownLength(&attr)
	d.Mode = shownPerm(&attr)
	if attr.Mode.IsDir() {
		d.Mode |= modeDir
	}
	return d, nil
}

func shownLength(attr *p9.Attr) uint64 {
	if !attr.Mode.IsRegular() {
		return 0
	}
	return attr.Size
}

// shownPerm makes what 9P2000 has no type for show as a file that nobody may open.
func shownPerm(attr *p9.Attr) uint32 {
	if !attr.Mode.IsDir() && !attr.Mode.IsRegular() {
		return 0
	}
	return uint32(attr.Mode & modePerm)
}

func (r *request) stat(t *lbfsproto.Tstat) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	if err != nil {
		return nil, err
	}
	d, err := r.describe(f.file, r.session.nameOf(f))
	return &lbfsproto.Rstat{Dir: d}, err
}

// A listing is how far a folder has been read as a file.
type listing struct {
	mu      sync.Mutex // is held for all of a read, and guards the rest
	offset  uint64     // where the next read must start, unless it starts again
	entries p9.Dirents // the next ones
	cookie  uint64     // of those after them
}

// readFolder returns as many whole Dirs as fit.
func (r *request) readFolder(f *fid, t *lbfsproto.Tread) (_ lbfsproto.Message, err error) {
	room := r.clamp(t.Count)
	if r.done, err = r.reserve(room); err != nil {
		return nil, err
	}
	l := f.listing
	l.mu.Lock()
	defer l.mu.Unlock()
	if t.Offset == 0 {
		l.offset, l.entries, l.cookie = 0, nil, 0
	} else if t.Offset != l.offset {
		return nil, linux.ESPIPE
	}
	var data []byte
	for {
		next, err := r.nextEntry(f, room)
		if err != nil && len(data) == 0 { // otherwise the client meets it with its next read
			return nil, err
		}
		fits := len(data)+len(next) <= room
		// Linux asks again for what is left of its buffer, so only at the start is that an error.
		if !fits && len(data) == 0 && t.Offset == 0 {
			return nil, linux.EINVAL
		}
		if next == nil || !fits {
			l.offset += uint64(len(data))
			return &lbfsproto.Rread{Data: data}, nil
		}
		data = append(data, next...)
		l.entries = l.entries[1:]
	}
}

// nextEntry returns the Dir of the listing's first entry, or nil at the end. It
// drops those that are not to be listed. The caller holds the listing's lock.
func (r *request) nextEntry(f *fid, room int) ([]byte, error) {
	for l := f.listing; ; l.entries = l.entries[1:] {
		if len(l.entries) == 0 {
			entries, err := r.view(f.file).Readdir(l.cookie, uint32(max(room, pageSize)))
			if err != nil && !errors.Is(err, io.EOF) {
				return nil, err
			} else if len(entries) == 0 {
				return nil, nil
			}
			l.entries = entries
			l.cookie = entries[len(entries)-1].Offset
		}
		name := l.entries[0].Name
		if name == "." || name == ".." {
			continue
		}
		encoded, err := r.encodeEntry(f, name)
		if lbfsproto.Errno(err) != linux.ENOENT { // or else it has been removed since
			return encoded, err
		}
	}
}

func (r *request) encodeEntry(dir *fid, name string) ([]byte, error) {
	entry, err := r.step(dir, []string{name})
	if err != nil {
		return nil, err
	}
	defer r.session.discard(entry.file)
	d, err := r.describe(entry.file, name)
	if err != nil {
		return nil, err
	}
	return d.Encode()
}
