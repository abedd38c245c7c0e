package lbfsproto

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

const (
	// PlainVersion is the version string of 9P2000.L without the extension.
	PlainVersion = "9P2000.L"
	// Revision is the newest revision of the extension that this package speaks.
	Revision = 2

	extensionPrefix = PlainVersion + ".lbfs"
)

// Terms are what an extended version string offers or settles.
type Terms struct {
	Revision    int
	Compression Compression
}

// String gives the version string.
func (t Terms) String() string {
	s := extensionPrefix + strconv.Itoa(t.Revision)
	if t.Compression != CompressAuto {
		s += fmt.Sprint(",compress=", t.Compression)
	}
	return s
}

// ParseTerms reads a version string, and reports whether it names the
// extension. Options and values that it does not know are ignored.
func ParseTerms(version string) (t Terms, ok bool) {
	rest, ok := strings.CutPrefix(version, extensionPrefix)
	words := strings.Split(rest, ",")
	revision, err := strconv.ParseUint(words[0], 10, 31)
	if !ok || err != nil || revision == 0 {
		return Terms{}, false
	}
	t.Revision = int(revision)
	for _, option := range words[1:] {
		if name, ok := strings.CutPrefix(option, "compress="); ok {
			_ = t.Compression.Set(name)
		}
	}
	return t, true
}

// Settle returns a server's answer to the offer t. For compression, none on
// either end wins, then the client's explicit wish, then the server's.
func (t Terms) Settle(server Compression) Terms {
	if server == CompressNone {
		t.Compression = CompressNone
	}
	return Terms{Revision: min(t.Revision, Revision), Compression: cmp.Or(t.Compression, server)}
}
