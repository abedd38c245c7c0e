//go:build linux

package changelog

import (
	"encoding/binary"
	"errors"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errMalformed = errors.New("a record of the log is malformed")

// A coder moves fields between values and bytes, so that each record lists its
// fields once. Numbers are varints. The first error sticks.
type coder struct {
	buf      []byte // what has been encoded, or what is left to decode
	decoding bool
	err      error
}

type integer interface {
	~uint8 | ~uint32 | ~uint64 | ~int | ~int64
}

func num[T integer](c *coder, v *T) {
	if !c.decoding {
		c.buf = binary.AppendUvarint(c.buf, uint64(*v))
		return
	}
	u, n := binary.Uvarint(c.buf)
	if n <= 0 || c.err != nil {
		c.err = errMalformed
		return
	}
	c.buf = c.buf[n:]
	*v = T(u)
}

// count codes the length of a list, each of whose elements takes at least a byte.
func (c *coder) count(n int) int {
	num(c, &n)
	if c.decoding && (c.err != nil || n < 0 || n > len(c.buf)) {
		c.err = errMalformed
		return 0
	}
	return n
}

func list[T any](c *coder, l *[]T, each func(*T)) {
	n := c.count(len(*l))
	if c.decoding && n > 0 {
		*l = make([]T, n)
	}
	for i := range n {
		each(&(*l)[i])
	}
}

func (c *coder) str(s *string) {
	n := c.count(len(*s))
	if !c.decoding {
		c.buf = append(c.buf, *s...)
		return
	}
	*s = string(c.buf[:n])
	c.buf = c.buf[n:]
}

func (c *coder) flags(bits ...*bool) {
	var u uint64
	for i, b := range bits {
		if *b {
			u |= 1 << i
		}
	}
	num(c, &u)
	if c.decoding {
		for i, b := range bits {
			*b = u&(1<<i) != 0
		}
	}
}

func (c *coder) time(t *record.Time) {
	num(c, &t.Sec)
	num(c, &t.Nsec)
	if t.Nsec >= 1e9 {
		c.err = errMalformed
	}
}

func (c *coder) attr(a *record.Attr) {
	num(c, &a.Mode)
	num(c, &a.ID.Ino)
	num(c, &a.ID.Gen)
	num(c, &a.UID)
	num(c, &a.GID)
	num(c, &a.NLink)
	num(c, &a.Size)
	num(c, &a.Blocks)
	num(c, &a.RDev)
	num(c, &a.Rewrite)
	c.flags(&a.HasXattrs)
	c.str(&a.Target)
	c.time(&a.MTime)
	c.time(&a.CTime)
	c.time(&a.ATime)
}

func (c *coder) set(s *record.Set) {
	c.flags(&s.HasMode, &s.HasUID, &s.HasGID, &s.HasATime, &s.HasMTime, &s.Now)
	num(c, &s.Mode)
	num(c, &s.UID)
	num(c, &s.GID)
	c.time(&s.ATime)
	c.time(&s.MTime)
}
