package lbfsproto

import (
	"fmt"
	"slices"
	"strings"
)

// Compression is one end's wish for how frames are compressed. It is a flag.Value.
type Compression uint8

// The wishes.
const (
	CompressAuto Compression = iota // zstd while the link is the bottleneck, else lz4 or nothing
	CompressLZ4
	CompressZstd
	CompressNone
)

var compressionNames = []string{"auto", "lz4", "zstd", "none"}

func (c Compression) String() string {
	if int(c) >= len(compressionNames) {
		return fmt.Sprintf("Compression(%d)", c)
	}
	return compressionNames[c]
}

// Set parses a name that String gives.
func (c *Compression) Set(s string) error {
	i := slices.Index(compressionNames, strings.ToLower(s))
	if i < 0 {
		return fmt.Errorf("unknown compression %q: use auto, lz4, zstd or none", s)
	}
	*c = Compression(i)
	return nil
}

// Type names the value in a command's help.
func (*Compression) Type() string { return strings.Join(compressionNames, "|") }
