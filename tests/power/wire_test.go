//go:build linux

package power

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// The 9P2000.L messages that these tests send.
const (
	rLerror      = 7
	tLopen       = 12
	tSetattr     = 26
	tXattrCreate = 32
	tFsync       = 50
	tVersion     = 100
	tAttach      = 104
	tWalk        = 110
	tRead        = 116
	tWrite       = 118
	tClunk       = 120

	messageSize = 1 << 20
	noFid       = ^uint32(0)
)

// A wire is a plain 9P connection, so that a test decides what is sent again after a cut.
type wire struct{ conn net.Conn }

// dial attaches as fid 0.
func (s *site) dial(aname string) wire {
	s.t.Helper()
	conn, err := net.Dial("unix", strings.TrimPrefix(s.server.Addr, "unix!"))
	must(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	w := wire{conn}
	w.must(s, tVersion, uint32(messageSize), "9P2000.L")
	w.must(s, tAttach, uint32(0), noFid, "", aname, noFid)
	return w
}

// connect returns a wire that takes calls, for the same client each time.
func (s *site) connect() wire {
	s.t.Helper()
	w := s.dial(record.Aname)
	w.must(s, tWalk, uint32(0), uint32(1), uint16(1), record.CtlFile)
	w.must(s, tLopen, uint32(1), uint32(2))
	must(s.t, w.call(&record.Hello{Client: record.ClientID{1}}))
	return w
}

func (w wire) must(s *site, kind byte, fields ...any) {
	s.t.Helper()
	_, err := w.exchange(kind, fields...)
	must(s.t, err)
}

func (w wire) exchange(kind byte, fields ...any) (reply []byte, err error) {
	le := binary.LittleEndian
	b := []byte{0, 0, 0, 0, kind, 0, 0}
	for _, f := range fields {
		if text, ok := f.(string); ok {
			b = append(le.AppendUint16(b, uint16(len(text))), text...)
		} else if b, err = binary.Append(b, le, f); err != nil {
			return nil, err
		}
	}
	le.PutUint32(b, uint32(len(b)))
	_ = w.conn.SetDeadline(time.Now().Add(2 * time.Minute)) // only so that a hang is a failure
	if _, err := w.conn.Write(b); err != nil {
		return nil, err
	}
	var head [7]byte
	if _, err := io.ReadFull(w.conn, head[:]); err != nil {
		return nil, err
	}
	reply = make([]byte, le.Uint32(head[:])-7)
	_, err = io.ReadFull(w.conn, reply)
	if err == nil && head[4] == rLerror {
		err = fmt.Errorf("message %d failed with errno %d", kind, le.Uint32(reply))
	}
	return reply, err
}

// call sends records, each in a call of its own.
func (w wire) call(records ...record.Record) error {
	for _, r := range records {
		b, err := record.EncodeCall(r)
		if err != nil {
			return err
		}
		if _, err := w.exchange(tWrite, uint32(1), uint64(0), uint32(len(b)), b); err != nil {
			return err
		}
		reply, err := w.exchange(tRead, uint32(1), uint64(0), uint32(messageSize-24))
		if err != nil {
			return err
		}
		if err := record.DecodeReply(reply[4:], r); err != nil {
			return err
		}
	}
	return nil
}

// upload returns the records that put data in a temporary file at off, and its SumPieces as an extent at extentOff.
func upload(tmp record.Tmp, off, extentOff int64, data []byte) (writes []record.Record, sum record.Sum) {
	for _, p := range record.Cut([]record.Range{{Len: int64(len(data))}}, record.MaxData) {
		w := &record.TmpWrite{Tmp: tmp, Off: off + p.Off}
		w.AddLiteral(p.In(data, 0))
		writes = append(writes, w)
	}
	pieces := record.Cut([]record.Range{{Off: extentOff, Len: int64(len(data))}}, record.PieceSize)
	var sums []record.Sum
	for _, p := range pieces {
		sums = append(sums, sha256.Sum256(p.In(data, extentOff)))
	}
	return writes, record.SumPieces(pieces, sums)
}
