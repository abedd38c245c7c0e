// Package units has flag values for sizes and durations as people type them.
package units

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// term is a number and its unit. A comma is refused: 1,500 can be read two ways.
var term = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*([a-zµ]*)\s*`)

// scale returns number times unit, rounded down.
func scale(number string, unit *big.Int) *big.Int {
	r, _ := new(big.Rat).SetString(number)
	n := new(big.Int).Mul(r.Num(), unit)
	return n.Quo(n, r.Denom())
}

// A Size is a flag value in bytes. As in GNU tools, K and KiB are 1024 and KB
// is 1000; so on for M, G, T and P, in either case.
type Size int64

const sizePrefixes = "kmgtp"

// Set parses a size.
func (s *Size) Set(text string) error {
	text = strings.ToLower(strings.TrimSpace(text))
	bad := errors.New("write a size like 500M, 1.5G or 10GiB")
	m := term.FindStringSubmatch(text)
	if m == nil || m[0] != text {
		return bad
	}
	base, power := int64(1024), 0
	if unit := m[2]; unit != "" && unit != "b" {
		power = strings.IndexByte(sizePrefixes, unit[0]) + 1
		switch suffix := unit[1:]; {
		case power > 0 && suffix == "b":
			base = 1000
		case power == 0, suffix != "" && suffix != "i" && suffix != "ib":
			return bad
		}
	} else if strings.Contains(m[1], ".") {
		return bad
	}
	n := scale(m[1], new(big.Int).Exp(big.NewInt(base), big.NewInt(int64(power)), nil))
	if !n.IsInt64() {
		return errors.New("the size is too large")
	}
	*s = Size(n.Int64())
	return nil
}

// String returns the size exactly, in the largest unit that divides it.
func (s Size) String() string {
	for power := len(sizePrefixes); power > 0; power-- {
		if unit := Size(1) << (10 * power); s != 0 && s%unit == 0 {
			return fmt.Sprintf("%d%siB", s/unit, strings.ToUpper(sizePrefixes[power-1:power]))
		}
	}
	return strconv.FormatInt(int64(s), 10)
}

// Type names the value in help texts.
func (*Size) Type() string { return "size" }

// A Duration is a flag value such as 1m30s, "2 min" or 1.5h.
// A bare number is seconds.
type Duration time.Duration

func timeUnit(name string) time.Duration {
	switch name {
	case "ns":
		return time.Nanosecond
	case "us", "µs":
		return time.Microsecond
	case "ms", "msec", "millisecond", "milliseconds":
		return time.Millisecond
	case "s", "sec", "secs", "second", "seconds":
		return time.Second
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return 24 * time.Hour
	case "w", "week", "weeks":
		return 7 * 24 * time.Hour
	}
	return 0
}

// Set parses a duration.
func (d *Duration) Set(text string) error {
	text = strings.ToLower(strings.TrimSpace(text))
	if m := term.FindStringSubmatch(text); m != nil && m[1] == text {
		text += "s"
	}
	sum := new(big.Int)
	for first := true; first || text != ""; first = false {
		m := term.FindStringSubmatch(text)
		if m == nil || timeUnit(m[2]) == 0 {
			return errors.New("write a duration like 30s, 1.5m or 1h30m")
		}
		sum.Add(sum, scale(m[1], big.NewInt(int64(timeUnit(m[2])))))
		text = text[len(m[0]):]
	}
	if !sum.IsInt64() {
		return errors.New("the duration is too long")
	}
	*d = Duration(sum.Int64())
	return nil
}

func (d Duration) String() string { return time.Duration(d).String() }

// Type names the value in help texts.
func (*Duration) Type() string { return "duration" }
