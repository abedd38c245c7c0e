package files

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// readAhead is how many steps a Read has in flight.
const readAhead = 8

// Read copies one version of src to w.
func Read(ctx context.Context, s *session.Session, src File, w io.Writer) error {
	if src.Mode.IsDir() {
		return ErrIsFolder
	} else if !src.Mode.IsRegular() {
		return ErrIrregular
	}
	return Steadily(ctx, s, src, func(r *Reading) error {
		if r.Size == 0 {
			return readUnsized(ctx, r, w)
		}
		out := &stream{Reading: r, w: w}
		err := out.run(ctx)
		if errors.Is(err, transfer.ErrChanged) && len(out.sums) > 0 && !r.Growing && r.hasGrown(ctx) {
			r.Growing = true
			err = out.run(ctx)
		}
		if err == nil && r.Growing {
			err = out.verify(ctx)
		}
		if errors.Is(err, transfer.ErrChanged) && len(out.sums) > 0 { // what w has cannot be taken back
			return ErrRestless
		}
		return err
	})
}

func (r *Reading) hasGrown(ctx context.Context) bool {
	now, err := lstat(ctx, r.Session, r.File)
	return err == nil && now.Size > r.Size
}

// readUnsized reads to the end of a file that claims to be empty, as synthetic ones do.
func readUnsized(ctx context.Context, r *Reading, w io.Writer) error {
	buf := make([]byte, 64<<10)
	for off := int64(0); ; {
		n, err := r.Raw(ctx, buf, off)
		if err != nil || n == 0 {
			return err
		}
		if _, err := w.Write(buf[:n]); err != nil {
			return err
		}
		off += int64(n)
	}
}

// A stream writes a file in order.
type stream struct {
	*Reading
	w    io.Writer
	sums []record.Sum // of each step that has been written
}

type piece struct {
	buf  []byte
	sum  record.Sum
	done chan error
}

// run writes the steps that are left.
func (s *stream) run(ctx context.Context) error {
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var queue []*piece
	var spare []byte
	for next := int64(len(s.sums)) * Step; next < s.Size || len(queue) > 0; queue = queue[1:] {
		for ; next < s.Size && len(queue) < readAhead; next += Step {
			off, n := next, min(Step, s.Size-next)
			if spare == nil {
				spare = make([]byte, n)
			}
			p := &piece{buf: spare[:n], done: make(chan error, 1)}
			spare = nil
			queue = append(queue, p)
			wg.Go(func() { p.done <- s.fetch(ctx, p, off) })
		}
		if err := <-queue[0].done; err != nil {
			return err
		}
		spare = queue[0].buf
		s.sums = append(s.sums, queue[0].sum)
		if _, err := s.w.Write(spare); err != nil {
			return err
		}
	}
	return nil
}

func (s *stream) fetch(ctx context.Context, p *piece, off int64) (err error) {
	if s.Growing {
		err = s.Loose(ctx, p.buf, off)
	} else {
		_, err = s.Range(ctx, lbfsproto.Bulk, p.buf, off)
	}
	p.sum = sha256.Sum256(p.buf)
	return err
}

// verify checks that the file still starts with what has been written.
func (s *stream) verify(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(readAhead)
	for i, at := range record.Cut([]record.Range{{Len: s.Size}}, Step) {
		g.Go(func() error {
			sum, err := s.SumOf(ctx, at, nil)
			if err == nil && sum != s.sums[i] {
				return transfer.ErrChanged
			}
			return err
		})
	}
	return g.Wait()
}
