package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// maxOffset bounds offsets and lengths, so that adding two cannot overflow.
const maxOffset = 1 << 61

func num[T codec.Integer](c *codec.Coder, v *T) { codec.Uint(c, v, 8) }

func str(c *codec.Coder, s *string) { c.String(s, 2) }

func offset(c *codec.Coder, v *int64) {
	num(c, v)
	if *v < 0 || *v > maxOffset {
		c.Failf("offset %d is out of range", *v)
	}
}

func signed(c *codec.Coder, v *int64) {
	u := uint64(*v<<1) ^ uint64(*v>>63)
	num(c, &u)
	if c.Decoding {
		*v = int64(u>>1) ^ -int64(u&1)
	}
}

// flags codes booleans as the bits of one number, the first in bit 0.
func flags(c *codec.Coder, bits ...*bool) {
	var u uint64
	for i, b := range bits {
		if *b {
			u |= 1 << i
		}
	}
	num(c, &u)
	if u>>len(bits) != 0 {
		c.Failf("unknown flags %#x", u)
	}
	if c.Decoding {
		for i, b := range bits {
			*b = u&(1<<i) != 0
		}
	}
}

// enum codes a value that is at most last.
func enum[T ~uint8](c *codec.Coder, v *T, last T) {
	num(c, v)
	if *v > last {
		c.Failf("unknown choice %d", *v)
	}
}

func list[T any](c *codec.Coder, l *[]T, each func(*T, *codec.Coder)) {
	codec.List(c, l, 4, MaxList, each)
}

// optional codes whether p points to anything, and then what it points to.
func optional[T any](c *codec.Coder, p **T, each func(*T, *codec.Coder)) {
	present := *p != nil
	flags(c, &present)
	if !present {
		return
	}
	if c.Decoding {
		*p = new(T)
	}
	each(*p, c)
}
