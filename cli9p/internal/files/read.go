package files

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

// readAhead is how many steps a Read has in flight.
const readAhead = 8

// Read copies one version of src to w.
func Read(ctx context.Context, s *session.Session, src File, w io.Writer) error {
	if src.Mode.IsDir() {
		return errIsFolder
	} else if !src.Mode.IsRegular() {
		return errIrregular
	}
	return steadily(ctx, s, src, func(_ File, f *transfer.Fetch) error {
		if f.Size == 0 {
			return readUnsized(ctx, f, w)
		}
		written, err := stream(ctx, f, w)
		if written && errors.Is(err, transfer.ErrChanged) { // what w has cannot be taken back
			return errRestless
		}
		return err
	})
}

// readUnsized reads to the end of a file that claims to be empty, as synthetic ones do.
func readUnsized(ctx context.Context, f *transfer.Fetch, w io.Writer) error {
	buf := make([]byte, 64<<10)
	for off := int64(0); ; {
		n, err := f.Raw(ctx, buf, off)
		if err != nil || n == 0 {
			return err
		}
		if _, err := w.Write(buf[:n]); err != nil {
			return err
		}
		off += int64(n)
	}
}

func stream(ctx context.Context, f *transfer.Fetch, w io.Writer) (written bool, _ error) {
	type piece struct {
		buf  []byte
		done chan error
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var queue []piece
	var spare []byte
	for next := int64(0); next < f.Size || len(queue) > 0; queue = queue[1:] {
		for ; next < f.Size && len(queue) < readAhead; next += step {
			off, n := next, min(step, f.Size-next)
			if spare == nil {
				spare = make([]byte, n)
			}
			p := piece{spare[:n], make(chan error, 1)}
			spare, queue = nil, append(queue, p)
			wg.Go(func() {
				_, err := f.Range(ctx, lbfsproto.Bulk, p.buf, off)
				p.done <- err
			})
		}
		if err := <-queue[0].done; err != nil {
			return written, err
		}
		written, spare = true, queue[0].buf
		if _, err := w.Write(spare); err != nil {
			return true, err
		}
	}
	return written, nil
}
