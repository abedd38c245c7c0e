package session

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/cli9p/internal/plain"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errOtherExport = errors.New("the server now exports another folder")

func isUnfit(err error) bool { return errors.Is(err, errOtherExport) || errors.Is(err, ErrUnfit) }

// A link is one connection, ready for calls.
type link struct {
	conn   *conn.Conn
	plain  *plain.Remote // nil if the server has the extension
	info   record.HelloReply
	limits *record.LimitsReply // or nil

	root, ctl, events lbfsproto.Fid
	calls             atomic.Int64        // in flight
	busySince         atomic.Int64        // Unix nanoseconds; when calls last left zero
	quiet             time.Duration       // the silence for which it was dropped; only run uses it
	traffic           *lbfsproto.Counters // the session's
	speed             speed

	room [2]chan struct{} // for urgent calls, and for the others, which must not crowd them out
	mu   sync.Mutex
	free []uint64 // slots, by falling remainder; guarded by mu
	made uint64   // guarded by mu
}

// attach attaches and says Hello, in one flight.
func (s *Session) attach(ctx context.Context, l *link, hello *record.Hello) (err error) {
	if l.conn.Extended() {
		l.traffic = &s.Counters
		l.root, l.ctl, l.events = l.conn.NewFid(), l.conn.NewFid(), l.conn.NewFid()
		aname := strings.TrimSuffix(record.Aname+"/"+s.cfg.Aname, "/")
		flight := []lbfsproto.Message{&lbfsproto.Tattach{Fid: l.root, Afid: lbfsproto.NoFid, Aname: aname, UID: p9.NoUID}}
		if flight = append(flight, l.open(l.ctl, record.CtlFile, p9.ReadWrite)...); hello.Leases {
			flight = append(flight, l.open(l.events, record.EventsFile, p9.ReadOnly)...)
		}
		// A server can speak frames and have no connection files, as a proxy does.
		if err := s.sayHello(ctx, l, flight, hello); !errors.Is(err, linux.ENOENT) || hello.Resume != 0 {
			return err
		}
	}
	if l.plain, err = plain.Attach(ctx, l.conn, s.cfg.Aname); err != nil {
		return err
	}
	return l.call(ctx, lbfsproto.Urgent, hello)
}

// sayHello sends Hello after a flight, and with it what a cache needs from revision 2.
func (s *Session) sayHello(ctx context.Context, l *link, flight []lbfsproto.Message, hello *record.Hello) error {
	if !hello.Leases || l.conn.Revision() < 2 {
		return l.callAfter(ctx, lbfsproto.Urgent, flight, nil, hello)
	}
	limits := &record.Limits{}
	call := []record.Record{hello, limits}
	if s.cfg.Delegating {
		call = append(call, &record.Delegate{})
	}
	err := l.callAfter(ctx, lbfsproto.Urgent, flight, nil, call...)
	if limits.Reply.MaxName > 0 {
		l.limits = &limits.Reply
	}
	if _, refused := errors.AsType[*record.Error](err); refused && hello.Reply.Session != 0 { // the rest can be done without
		return nil
	}
	return err
}

func (l *link) revision() int {
	if l.plain != nil {
		return 0
	}
	return l.conn.Revision()
}

// greet begins the session on l, or takes it up.
func (s *Session) greet(ctx context.Context, l *link) error {
	if s.Lease() > 0 { // a Hello may end the old session at once
		s.leases.suspend()
		s.cfg.Holder.Suspend()
	}
	sent, hello := now(), &record.Hello{Client: s.id, Resume: s.Info().Session, Leases: s.cfg.Holder != nil}
	if err := s.attach(ctx, l, hello); err != nil {
		return fmt.Errorf("attach %q: %w", s.cfg.Aname, err)
	}
	// An empty mount point in place of the export must not look like an export that was emptied.
	err := s.otherExport()
	if known := s.Info().Root.ID; known == (record.ID{}) || known == hello.Reply.Root.ID {
		err = s.inspect(ctx, l)
	}
	if err != nil {
		if isUnfit(err) && l.plain == nil {
			_ = l.call(ctx, lbfsproto.Urgent, &record.Bye{}) // or else others wait for this client for a term
		}
		return err
	}
	l.info = hello.Reply
	if s.cfg.Holder != nil && (l.plain != nil || l.info.Session != hello.Resume) {
		s.cfg.Holder.Reset(l.info)
		s.leases.begin(sent, time.Duration(l.info.TermMS)*time.Millisecond)
	}
	return nil
}

func (l *link) open(fid lbfsproto.Fid, name string, mode p9.OpenFlags) []lbfsproto.Message {
	return []lbfsproto.Message{&lbfsproto.Twalk{Fid: l.root, NewFid: fid, Names: []string{name}}, &lbfsproto.Tlopen{Fid: fid, Flags: mode}}
}

func (l *link) close() {
	if _ = l.conn.Close(); l.plain != nil { // the connection's end is in conn.Err
		l.plain.Close()
	}
}

func (l *link) call(ctx context.Context, lane lbfsproto.Lane, records ...record.Record) error {
	return l.callAfter(ctx, lane, nil, nil, records...)
}

// callAfter sends a call, in one flight with some requests before it. use is as in Session.Lend.
func (l *link) callAfter(ctx context.Context, lane lbfsproto.Lane, flight []lbfsproto.Message, use func(), records ...record.Record) (err error) {
	var memory *lbfsproto.Buffer
	defer func() {
		if err == nil && use != nil {
			use()
			memory.Free()
		}
	}()
	if l.calls.Add(1) == 1 {
		l.busySince.Store(time.Now().UnixNano())
	}
	defer l.calls.Add(-1)
	if l.plain != nil {
		return l.plain.Do(ctx, records...)
	}
	call, err := record.EncodeCall(records...)
	if err != nil {
		return fmt.Errorf("%w: %w", linux.EINVAL, err)
	}
	room := l.room[min(1, int(lane))]
	select {
	case room <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	slot := l.takeSlot()
	answered := l.speed.watch(l.traffic)
	replies, memory, err := l.conn.Lend(ctx, lane, append(flight, l.exchange(slot, call)...)...)
	if err != nil {
		go l.clear(slot, room)
		return err
	}
	answered()
	l.giveSlot(slot, room)
	return record.DecodeReply(replies[len(replies)-1].(*lbfsproto.Rread).Data, records...)
}

func (l *link) exchange(slot uint64, call []byte) []lbfsproto.Message {
	return []lbfsproto.Message{
		&lbfsproto.Twrite{Fid: l.ctl, Offset: slot, Data: call},
		&lbfsproto.Tread{Fid: l.ctl, Offset: slot, Count: 1 << 20},
	}
}

// clear displaces what the server may still hold of a call that was given up.
func (l *link) clear(slot uint64, room chan struct{}) {
	slot += record.Slots
	if _, err := l.conn.Do(context.Background(), lbfsproto.Urgent, l.exchange(slot, nil)...); err != nil {
		slot += record.Slots
	}
	l.giveSlot(slot, room)
}

// takeSlot returns the lowest that is free, since that is the shortest on the wire.
func (l *link) takeSlot() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if n := len(l.free); n > 0 {
		slot := l.free[n-1]
		l.free = l.free[:n-1]
		return slot
	}
	l.made++
	return l.made - 1
}

func (l *link) giveSlot(slot uint64, room chan struct{}) {
	l.mu.Lock()
	i, _ := slices.BinarySearchFunc(l.free, slot, func(a, b uint64) int { return int(b%record.Slots) - int(a%record.Slots) })
	l.free = slices.Insert(l.free, i, slot)
	l.mu.Unlock()
	<-room
}

// silence is how long calls have waited without a byte from the server.
func (l *link) silence() time.Duration {
	if l.calls.Load() == 0 {
		return 0
	}
	return min(time.Since(l.conn.LastHeard()), time.Since(time.Unix(0, l.busySince.Load())))
}

// ReadFile returns one of the connection's text files.
func (s *Session) ReadFile(ctx context.Context, name string) ([]byte, error) {
	l, err := s.await(ctx, nil)
	if err != nil {
		return nil, err
	} else if l.plain != nil {
		return nil, &record.Error{Errno: linux.EOPNOTSUPP, Text: "a plain 9P server has no " + name}
	}
	fid := l.conn.NewFid()
	defer l.conn.FreeFid(fid)
	replies, err := l.conn.Do(ctx, lbfsproto.Urgent,
		append(l.open(fid, name, p9.ReadOnly), &lbfsproto.Tread{Fid: fid, Count: 1 << 16}, &lbfsproto.Tclunk{Fid: fid})...)
	if err != nil {
		return nil, err
	}
	return replies[2].(*lbfsproto.Rread).Data, nil
}

// Conn returns the connection, for plain requests. They are not sent again if it is lost.
func (s *Session) Conn(ctx context.Context) (*conn.Conn, error) {
	l, err := s.await(ctx, nil)
	if err != nil {
		return nil, err
	}
	return l.conn, nil
}
