package shell

import (
	"bytes"
	"context"
	"errors"
	"io"
	"strings"
)

// An input can be read with a context. What an abandoned read brings goes to the next.
type input struct {
	file    io.Reader
	buf     []byte
	pending chan arrival // nil unless a read is under way
	lines   int          // taken so far
}

type arrival struct {
	data []byte
	err  error
}

func (in *input) fill(ctx context.Context) error {
	if in.pending == nil {
		pending := make(chan arrival, 1)
		in.pending = pending
		go func() {
			buf := make([]byte, 4096)
			n, err := in.file.Read(buf)
			pending <- arrival{buf[:n], err}
		}()
	}
	select {
	case <-ctx.Done():
		return ctx.Err()
	case a := <-in.pending:
		if in.pending, in.buf = nil, append(in.buf, a.data...); len(a.data) > 0 {
			return nil
		}
		return a.err
	}
}

func (in *input) byte(ctx context.Context) (byte, error) {
	for len(in.buf) == 0 {
		if err := in.fill(ctx); err != nil {
			return 0, err
		}
	}
	b := in.buf[0]
	in.buf = in.buf[1:]
	return b, nil
}

// line returns the next line with its newline, which the last may lack.
func (in *input) line(ctx context.Context) (string, error) {
	for searched := 0; ; {
		end := searched + bytes.IndexByte(in.buf[searched:], '\n') + 1
		if end == searched {
			searched = len(in.buf)
			if err := in.fill(ctx); err == nil {
				continue
			} else if end = len(in.buf); end == 0 || !errors.Is(err, io.EOF) {
				return "", err
			}
		}
		line := string(in.buf[:end])
		in.buf, in.lines = in.buf[end:], in.lines+1
		return line, nil
	}
}

// A document is the lines of the input up to one that is a single dot.
type document struct {
	ctx   context.Context
	input *input
	rest  string
	err   error
}

func (d *document) Read(p []byte) (int, error) {
	if d.rest == "" && d.err == nil {
		if d.rest, d.err = d.input.line(d.ctx); strings.TrimRight(d.rest, "\r\n") == "." {
			d.rest, d.err = "", io.EOF
		}
	}
	n := copy(p, d.rest)
	d.rest = d.rest[n:]
	return n, d.err
}
