package plain

import (
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"sync"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errMismatch = &record.Error{Errno: linux.EBADMSG, Text: "the uploaded bytes do not have the SHA-256 that was given"}

// A spool is a temporary file. It is kept on this side until its commit.
type spool struct {
	file  *os.File
	named bool // the system cannot remove a file that is open

	mu   sync.Mutex
	size int64 // of file; guarded by mu
}

func (s *spool) close() {
	if _ = s.file.Close(); s.named { // nothing in it is wanted
		_ = os.Remove(s.file.Name())
	}
}

// local words a failure on this side, so that it is not taken for the server's.
func local(err error) error {
	if err == nil {
		return nil
	}
	errno := lbfsproto.Errno(err)
	if errno != linux.ENOSPC && errno != linux.EDQUOT {
		errno = linux.EIO
	}
	return &record.Error{Errno: errno, Text: "spooling an upload: " + err.Error()}
}

func (r *Remote) spool(t record.Tmp) (*spool, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.spools == nil {
		return nil, conn.ErrLost
	}
	if r.spools[t] == nil {
		f, err := os.CreateTemp("", "lbfs-spool-")
		if err != nil {
			return nil, local(err)
		}
		r.spools[t] = &spool{file: f, named: os.Remove(f.Name()) != nil}
	}
	return r.spools[t], nil
}

func (r *Remote) dropTmp(t record.Tmp) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s := r.spools[t]; s != nil {
		s.close()
		delete(r.spools, t)
	}
}

func (r *Remote) tmpWrite(w *record.TmpWrite) error {
	s, err := r.spool(w.Tmp)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	at, literals := record.Range{Off: w.Off}, w.Data
	for _, op := range w.Ops {
		at = record.Range{Off: at.End(), Len: op.Len}
		switch op.Kind {
		case record.OpSkip:
		case record.OpLiteral:
			_, err = s.file.WriteAt(literals[:op.Len], at.Off)
			literals, s.size = literals[op.Len:], max(s.size, at.End())
		case record.OpZero:
			err = s.zero(at)
		default:
			return needsExtension("cannot copy from other files")
		}
		if err != nil {
			return local(err)
		}
	}
	return nil
}

// zero writes only where there is something else, so that holes stay holes.
func (s *spool) zero(at record.Range) error {
	buf := make([]byte, min(at.Len, 64<<10))
	for _, p := range record.Cut([]record.Range{at.Clip(record.Range{Len: s.size})}, 64<<10) {
		if err := s.readAt(buf[:p.Len], p.Off); err != nil {
			return err
		}
		if !isZero(buf[:p.Len]) {
			clear(buf)
			if _, err := s.file.WriteAt(buf[:p.Len], p.Off); err != nil {
				return err
			}
		}
	}
	return nil
}

// readAt fills p. What lies past the file's end is zeros.
func (s *spool) readAt(p []byte, off int64) error {
	n, err := s.file.ReadAt(p, off)
	clear(p[n:])
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// check compares the spool with a commit's sum. Writes that went with an earlier connection fail it.
func (s *spool) check(c *record.CommitTmp) error {
	pieces := record.Cut(c.Extents, record.PieceSize)
	sums := make([]record.Sum, len(pieces))
	buf := make([]byte, min(record.Total(c.Extents), record.PieceSize))
	for i, p := range pieces {
		if err := s.readAt(buf[:p.Len], p.Off); err != nil {
			return local(err)
		}
		sums[i] = sha256.Sum256(buf[:p.Len])
	}
	if record.SumPieces(pieces, sums) != c.Sum {
		return errMismatch
	}
	return nil
}

func isZero(b []byte) bool {
	for _, c := range b {
		if c != 0 {
			return false
		}
	}
	return true
}
