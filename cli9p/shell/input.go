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
		in.pending = nil
		in.buf = append(in.buf, a.data...)
		if len(a.data) > 0 {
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
		in.buf = in.buf[end:]
		return line, nil
	}
}

// typedText returns the lines that are typed up to one that is a single dot, or up to Ctrl-D.
func (in *input) typedText(ctx context.Context) io.Reader {
	return &lineReader{next: func() (string, error) {
		line, err := in.line(ctx)
		if strings.TrimRightFunc(line, isBlank) == "." {
			return "", io.EOF
		}
		return line, err
	}}
}

// A lineReader reads the lines that next returns, until that fails.
type lineReader struct {
	next func() (string, error)
	rest string
	err  error
}

func (r *lineReader) Read(p []byte) (int, error) {
	if r.rest == "" && r.err == nil {
		r.rest, r.err = r.next()
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, r.err
}
