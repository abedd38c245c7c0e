//go:build linux

package calls

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const maxLine = 256

// A Script is the write protocol as lines of text, for people:
//
//	mktmpfile
//	condwrite OFFSET LENGTH XXHASH64 SHA1     answered "have OFFSET LENGTH" or "missing OFFSET LENGTH"
//	tmpwrite OFFSET LENGTH                    followed by that many bytes
//	committmp SIZE SHA256                     answered "committed"
type Script struct {
	conn *Conn
	line []byte       // the start of one that is not complete
	data record.Range // what is still to come of a tmpwrite
}

// NewScript returns a script for a connection that is bound to a file.
func NewScript(c *Conn) *Script { return &Script{conn: c} }

// Takes reports whether p is more of the script, rather than a call.
func (s *Script) Takes(p []byte) bool {
	if len(s.line) > 0 || s.data.Len > 0 || !record.IsCall(p) {
		return true
	} else if !unicode.IsSpace(rune(p[0])) {
		return false
	}
	_, err := record.DecodeCall(p) // some kinds of record are white space too
	return err != nil
}

// Write takes more of the script, and returns the answers to it. After an
// error, the last answer gives the reason.
func (s *Script) Write(ctx context.Context, p []byte) (answers []byte, err error) {
	for len(p) > 0 && err == nil {
		if n := min(s.data.Len, int64(len(p)), record.MaxData); n > 0 {
			w := &record.TmpWrite{Off: s.data.Off}
			w.AddLiteral(p[:n])
			p, s.data, err = p[n:], record.Range{Off: s.data.Off + n, Len: s.data.Len - n}, s.conn.Do(ctx, w)
			continue
		}
		line, rest, complete := bytes.Cut(p, []byte("\n"))
		if p, s.line = rest, append(s.line, line...); len(s.line) > maxLine {
			err = fmt.Errorf("a line is longer than %d bytes: %w", maxLine, unix.EINVAL)
		} else if complete {
			var answer string
			answer, err = s.run(ctx, strings.TrimSpace(string(s.line)))
			answers, s.line = append(answers, answer...), nil
		}
	}
	if err != nil {
		s.line, s.data = nil, record.Range{}
		reason := s.conn.failure(err).Error()
		if strings.HasSuffix(err.Error(), ": "+unix.EINVAL.Error()) {
			reason = err.Error()
		}
		answers = fmt.Appendf(answers, "error %s\n", reason)
	}
	return answers, err
}

func (s *Script) run(ctx context.Context, line string) (string, error) {
	var at record.Range
	var sum []byte
	scan := func(format string, sumLen int, args ...any) bool {
		_, err := fmt.Sscanf(line+"\n", format+"\n", args...)
		return err == nil && len(sum) == sumLen && at.Off >= 0 && at.Len >= 0 && max(at.Off, at.Len) < 1<<60
	}
	var k record.Chunk
	switch {
	case line == "":
		return "", nil
	case line == "mktmpfile":
		if err := s.conn.Do(ctx, &record.DropTmp{}); err != nil {
			return "", err
		}
		return "", s.conn.Do(ctx, &record.MkTmp{})
	case scan("tmpwrite %d %d", 0, &at.Off, &at.Len):
		s.data = at
		return "", nil
	case scan("condwrite %d %d %x %x", len(k.SHA1), &at.Off, &at.Len, &k.Hash, &sum):
		k.Range, k.SHA1 = at, [20]byte(sum)
		r := &record.CondWrite{Chunks: []record.Chunk{k}}
		if err := s.conn.Do(ctx, r); err != nil {
			return "", err
		} else if len(r.Reply.Missing) > 0 {
			return fmt.Sprintf("missing %d %d\n", at.Off, at.Len), nil
		}
		return fmt.Sprintf("have %d %d\n", at.Off, at.Len), nil
	case scan("committmp %d %x", sha256.Size, &at.Len, &sum):
		if err := s.commit(ctx, at.Len, sum); err != nil {
			return "", err
		}
		return "committed\n", nil
	}
	return "", fmt.Errorf("%q is not mktmpfile, condwrite, tmpwrite or committmp with its arguments: %w", line, unix.EINVAL)
}

// commit takes the SHA-256 of the whole file, as sha256sum prints it.
func (s *Script) commit(ctx context.Context, size int64, want []byte) error {
	c := &call{Conn: s.conn, ctx: ctx, s: s.conn.session.Load()}
	r := &record.CommitTmp{Size: size, Extents: record.Extend(nil, record.Range{Len: size})}
	err := c.fill(r.Tmp, 0, func(tmp host.FD) error {
		if have, _, _ := tmp.Usage(); have < size || size > c.TempSize {
			return errMismatch
		}
		whole := sha256.New()
		pieces := record.Cut(r.Extents, record.PieceSize)
		sums := make([]record.Sum, len(pieces))
		for i, p := range pieces {
			if err := ctx.Err(); err != nil {
				return err
			}
			piece := sha256.New()
			if _, err := io.Copy(io.MultiWriter(whole, piece), io.NewSectionReader(tmp, p.Off, p.Len)); err != nil {
				return err
			}
			piece.Sum(sums[i][:0])
		}
		if r.Sum = record.SumPieces(pieces, sums); !slices.Equal(whole.Sum(nil), want) {
			return errMismatch
		}
		return nil
	})
	if err != nil {
		return err
	}
	return s.conn.Do(ctx, r)
}

// Close runs a last line that has no newline, and discards what was not committed.
func (s *Script) Close() error {
	ctx := context.Background()
	var err error
	if s.data.Len > 0 {
		err = unix.EINVAL
	} else if len(s.line) > 0 {
		_, err = s.Write(ctx, []byte("\n"))
	}
	_ = s.conn.Do(ctx, &record.DropTmp{}) // it cannot fail
	return err
}
