// Package conn is the client's end of one 9P connection: negotiation, tags,
// fids and flushes. It pipelines, and knows nothing of files or of reconnecting.
package conn

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/semaphore"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

var (
	// ErrLost is wrapped by the errors of a connection that has ended. They carry
	// no errno, so that none is taken for the server's answer.
	ErrLost = errors.New("connection lost")
	// ErrRetryPlain means that the server hung up on the offer of the extension.
	// A new connection with Options.Plain may work.
	ErrRetryPlain = errors.New("the server hung up on the offer of the lbfs extension")
)

// Options configure a Conn. The zero value is ready for use.
type Options struct {
	Compression lbfsproto.Compression
	Plain       bool   // do not offer the extension
	MSize       uint32 // to offer; zero is lbfsproto.MaxMSize
	Trace       io.Writer
	Counters    *lbfsproto.Counters // may be shared with other connections
}

// A Conn is a connection to a server. It is safe for concurrent use.
type Conn struct {
	link  *lbfsproto.Link
	msize uint32
	terms lbfsproto.Terms // zero on a plain connection
	room  [lbfsproto.Ahead + 1]*semaphore.Weighted

	mu       sync.Mutex
	calls    map[lbfsproto.Tag]*call    // guarded by mu
	tags     numbers                    // guarded by mu
	fids     map[lbfsproto.Fid]fidState // guarded by mu
	fidPool  numbers                    // guarded by mu
	unwanted []lbfsproto.Fid            // fids that wait for a clunk of ours; guarded by mu
	clunking int                        // such clunks in flight; guarded by mu
}

// New negotiates a session on rwc, which it takes over and closes on failure.
func New(ctx context.Context, rwc io.ReadWriteCloser, o Options) (*Conn, error) {
	c := &Conn{
		link:  lbfsproto.NewLink(rwc, lbfsproto.LinkOptions{Counters: o.Counters, Trace: o.Trace, Pool: true}),
		calls: map[lbfsproto.Tag]*call{}, fids: map[lbfsproto.Fid]fidState{},
	}
	for i := range c.room {
		c.room[i] = semaphore.NewWeighted(laneRoom)
	}
	result := make(chan error, 1)
	go func() {
		err := c.negotiate(ctx, o)
		if result <- err; err == nil {
			c.read()
		}
	}()
	var err error
	select {
	case err = <-result:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		_ = c.Close()
		return nil, fmt.Errorf("negotiate 9P2000.L: %w", err)
	}
	return c, nil
}

// offers returns what Tversion says: the size, and the versions to try in turn.
func (o Options) offers() (msize uint32, versions []string) {
	msize = min(max(cmp.Or(o.MSize, lbfsproto.MaxMSize), lbfsproto.MinMSize), lbfsproto.MaxMSize)
	if o.Plain {
		return msize, []string{lbfsproto.PlainVersion}
	}
	return msize, []string{lbfsproto.Terms{Revision: lbfsproto.Revision, Compression: o.Compression}.String(), lbfsproto.PlainVersion}
}

// Opening returns the bytes that New writes first: its Tversion.
func (o Options) Opening() []byte {
	const tversion, fixedSize = 100, 13
	msize, versions := o.offers()
	le := binary.LittleEndian
	b := le.AppendUint32(nil, uint32(fixedSize+len(versions[0])))
	b = le.AppendUint16(append(b, tversion), uint16(lbfsproto.NoTag))
	b = le.AppendUint32(b, msize)
	b = le.AppendUint16(b, uint16(len(versions[0])))
	return append(b, versions[0]...)
}

func (c *Conn) negotiate(ctx context.Context, o Options) error {
	msize, offers := o.offers()
	var refusal error
	for _, offer := range offers {
		reply, err := c.offer(&lbfsproto.Tversion{MSize: msize, Version: offer})
		if err != nil && !o.Plain && hungUp(c.link.Err()) {
			return fmt.Errorf("%w (%w)", ErrRetryPlain, err)
		} else if err != nil {
			return err
		}
		switch r := reply.(type) {
		case *lbfsproto.Rlerror:
			// These two are about the client, and say nothing of the version.
			if refusal = fmt.Errorf("the server refuses: %w", r.Errno); r.Errno == linux.EUSERS || r.Errno == linux.EACCES {
				return refusal
			}
		case *lbfsproto.Rversion:
			terms, extended := lbfsproto.ParseTerms(r.Version)
			extended = extended && offer != lbfsproto.PlainVersion && terms.Revision <= lbfsproto.Revision
			if !extended && r.Version != lbfsproto.PlainVersion {
				refusal = fmt.Errorf("the server answers with version %q", r.Version)
				continue
			}
			if r.MSize < lbfsproto.MinMSize {
				return fmt.Errorf("the server's msize of %d is below %d", r.MSize, lbfsproto.MinMSize)
			}
			c.msize = min(r.MSize, msize)
			if extended {
				c.terms = terms
			}
			c.link.SetMSize(c.msize)
			if extended && c.link.Extend(ctx, terms) != nil {
				return cmp.Or(ctx.Err(), c.Err())
			}
			return nil
		default:
			return fmt.Errorf("the server answers Tversion with %s", lbfsproto.Format(reply))
		}
	}
	return refusal
}

func (c *Conn) offer(t *lbfsproto.Tversion) (lbfsproto.Message, error) {
	p, err := c.link.Pack(lbfsproto.NoTag, t)
	if err != nil {
		return nil, err
	}
	c.link.Queue(lbfsproto.Urgent, p)
	c.link.Kick()
	a, err := c.link.Receive()
	if err != nil {
		return nil, c.Err()
	}
	return a.Message, a.Err
}

func hungUp(err error) bool {
	errno := lbfsproto.Errno(err)
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrClosedPipe) || errno == linux.ECONNRESET || errno == linux.EPIPE
}

// Extended reports whether the server speaks the lbfs extension.
func (c *Conn) Extended() bool { return c.link.Extended() }

// Revision is that of the extension, or zero on a plain connection.
func (c *Conn) Revision() int { return c.terms.Revision }

// MSize is the size of the longest message. Data must leave lbfsproto.IOHeader of it.
func (c *Conn) MSize() uint32 { return c.msize }

// LastHeard returns when a byte last arrived, be it an ack.
func (c *Conn) LastHeard() time.Time { return c.link.LastHeard() }

// Close ends the connection. Calls that wait get ErrLost.
func (c *Conn) Close() error { return c.link.Close() }

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.link.Done() }

// Err is nil until the connection ends, and then wraps ErrLost.
func (c *Conn) Err() error {
	if err := c.link.Err(); err != nil {
		return fmt.Errorf("%w: %s", ErrLost, err.Error())
	}
	return nil
}
