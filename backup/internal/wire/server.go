package wire

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/fsimpl/templatefs"
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
	"github.com/lbfs9p/lbfs/srv"
)

// maxHeld bounds the bytes of one member's requests and replies in memory.
const maxHeld = 256 << 20

// A Handler answers the request of the member with the key that TLS has proved.
// It is called concurrently. Its error reaches the member as a Refusal.
type Handler func(caller keys.Public, request Request, scratch Scratch) (codec.Value, error)

// A Scratch returns an empty slice to append about size bytes to. Those, and
// the slices in the request, are valid until the reply has been encoded.
type Scratch func(size int64) []byte

// NewAttacher returns what an srv.Server on a TLS listener serves for a holder.
func NewAttacher(handle Handler) p9.Attacher { return &attacher{handle: handle} }

type attacher struct {
	handle Handler
	held   sync.Map // from keys.Public to *atomic.Int64
}

// Attach refuses a client whose key is unknown.
func (*attacher) Attach() (p9.File, error) { return nil, linux.EACCES }

func (a *attacher) AttachTo(_ context.Context, peer srv.Peer) (p9.File, error) {
	caller, err := keys.ParsePublic(peer.Grant.ID)
	if err != nil {
		return nil, linux.EACCES
	}
	if peer.Aname != attachName {
		return nil, linux.ENOENT
	}
	held, _ := a.held.LoadOrStore(caller, new(atomic.Int64))
	return &callFile{handle: a.handle, caller: caller, held: held.(*atomic.Int64)}, nil
}

// A callFile collects a request from writes, and answers it at the first read.
// The server runs no other request of its fid beside a write or the close.
type callFile struct {
	templatefs.NoopFile
	p9.DefaultWalkGetAttr

	handle  Handler
	caller  keys.Public
	held    *atomic.Int64 // the caller's total
	charged int64         // this call's share of it

	buffers  []*pack.Buffer // are released at the close
	request  []byte
	answered sync.Once
	reply    []byte
}

func (*callFile) GetAttr(p9.AttrMask) (p9.QID, p9.AttrMask, p9.Attr, error) {
	return p9.QID{}, p9.AttrMask{Mode: true}, p9.Attr{Mode: p9.ModeRegular | 0o600}, nil
}

func (*callFile) Open(p9.OpenFlags) (p9.QID, uint32, error) { return p9.QID{}, 0, nil }

// charge counts n bytes against the caller, if they fit.
func (f *callFile) charge(n int) bool {
	if f.held.Add(int64(n)) > maxHeld {
		f.held.Add(-int64(n))
		return false
	}
	f.charged += int64(n)
	return true
}

// scratch is the call's Scratch. It lends a pack's buffer if the size is worth
// one. The part that stays unused counts against the caller, who must have plenty left.
func (f *callFile) scratch(size int64) []byte {
	if size < pieceSize || size > pack.BufferSize || f.held.Load() > maxHeld/4 || !f.charge(pack.BufferSize-int(size)) {
		return nil
	}
	buf := pack.GetBuffer()
	f.buffers = append(f.buffers, buf)
	return buf[:0]
}

func (f *callFile) WriteAt(data []byte, off int64) (int, error) {
	switch {
	case off != int64(len(f.request)) || f.reply != nil:
		return 0, linux.EINVAL
	case off+int64(len(data)) > maxRequest:
		return 0, linux.EFBIG
	case !f.charge(len(data)):
		return 0, linux.ENOBUFS
	}
	if off == 0 {
		f.request = f.scratch(int64(len(data))) // a full piece is the first of many
	}
	f.request = append(f.request, data...)
	return len(data), nil
}

func (f *callFile) ReadAt(data []byte, off int64) (int, error) {
	f.answered.Do(f.answer)
	return copy(data, f.reply[min(off, int64(len(f.reply))):]), nil
}

func (f *callFile) answer() {
	request, err := decodeRequest(f.request)
	var value codec.Value
	if err == nil {
		value, err = f.handle(f.caller, request, f.scratch)
	}
	if err == nil {
		var buf []byte
		if parts, ok := value.(*ReadReply); ok {
			buf = f.scratch(int64(len(parts.Data)))
		}
		f.reply = codec.Append(append(buf, make([]byte, replyHeader)...), value)
		if len(f.reply) > maxReply || !f.charge(len(f.reply)) {
			err = errors.New("the reply is past the holder's limit on memory")
		}
	}
	if err != nil {
		reason := err.Error()
		refusal := &Refusal{Full: IsFull(err), Reason: reason[:min(len(reason), maxReason)]}
		f.reply = codec.Append(make([]byte, replyHeader), refusal)
		f.reply[replyHeader-1] = 1
	}
	binary.LittleEndian.PutUint32(f.reply, uint32(len(f.reply)-replyHeader))
}

func (f *callFile) Close() error {
	f.held.Add(-f.charged)
	for _, buf := range f.buffers {
		buf.Release()
	}
	return nil
}
