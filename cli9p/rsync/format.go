package rsync

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/rsync/internal/options"
)

// A kind is a type of file, as the output tells them apart.
type kind int

const (
	kindRegular kind = iota
	kindFolder
	kindLink
	kindDevice
	kindSpecial
)

var kinds = [...]struct {
	letter byte
	name   string
}{{'f', "reg"}, {'d', "dir"}, {'L', "link"}, {'D', "dev"}, {'S', "special"}}

func kindOf(m p9.FileMode) kind {
	switch {
	case m.IsRegular():
		return kindRegular
	case m.IsDir():
		return kindFolder
	case m.IsSymlink():
		return kindLink
	case m.IsBlockDevice() || m.IsCharacterDevice():
		return kindDevice
	}
	return kindSpecial
}

// itemize returns the eleven characters of -i.
func itemize(c *mirror.Change, o *options.Options) string {
	how := map[mirror.Action]byte{mirror.Keep: '.', mirror.Send: '>', mirror.Create: 'c', mirror.Link: 'h'}[c.Action]
	if c.Action == mirror.Send && o.Dest.Remote {
		how = '<'
	}
	head := string([]byte{how, kinds[kindOf(c.Attr.Mode)].letter})
	switch {
	case c.Action == mirror.Delete:
		return "*deleting  "
	case c.New:
		return head + "+++++++++"
	case c.Action == mirror.Keep && !c.Alters():
		return head + "         "
	}
	marks := []byte("cstpog..x")
	for i, differs := range []bool{c.Contents, c.Size, c.Time, c.Perms, c.Owner, c.Group, false, false, c.Xattrs} {
		if !differs {
			marks[i] = '.'
		}
	}
	if c.Action != mirror.Keep && !o.Times { // it gets the present time
		marks[2] = 'T'
	}
	return head + string(marks)
}

// A census counts files by kind.
type census [len(kinds)]int64

func (c census) sum() (n int64) {
	for _, count := range c {
		n += count
	}
	return n
}

func (c census) String() string {
	var parts []string
	for k, n := range c {
		if n > 0 {
			parts = append(parts, kinds[k].name+": "+humanize.Comma(n))
		}
	}
	if len(parts) == 0 {
		return "0"
	}
	return fmt.Sprintf("%s (%s)", humanize.Comma(c.sum()), strings.Join(parts, ", "))
}

// totals are the figures of --stats.
type totals struct {
	all, created, deleted census
	sent                  int
	size, sentSize        int64
}

func (t *totals) add(c *mirror.Change) {
	k := kindOf(c.Attr.Mode)
	switch c.Action {
	case mirror.Blocked:
		return
	case mirror.Delete:
		t.deleted[k]++
		return
	case mirror.Send:
		t.sent++
		t.sentSize += c.Attr.Size
	}
	t.all[k]++
	if c.New {
		t.created[k]++
	}
	if k == kindRegular || k == kindLink {
		t.size += c.Attr.Size
	}
}

// number has commas, or with -h a unit.
func number(n int64, human int) string {
	if scaled, ok := withUnit(float64(n), human); ok {
		return scaled
	}
	return humanize.Comma(n)
}

func decimal(x float64, human int) string {
	if scaled, ok := withUnit(x, human); ok {
		return scaled
	}
	return humanize.FormatFloat("#,###.##", x)
}

func withUnit(x float64, human int) (string, bool) {
	base := 1000.0
	if human > 1 {
		base = 1024
	}
	if human == 0 || x < base {
		return "", false
	}
	units := "KMGTP"
	for x /= base; x >= base && len(units) > 1; units = units[1:] {
		x /= base
	}
	return fmt.Sprintf("%.2f%c", x, units[0]), true
}

// escape writes what a terminal would act on, and what is not UTF-8, as \#ooo.
func escape(s string) string {
	var out strings.Builder
	for s != "" {
		r, n := utf8.DecodeRuneInString(s)
		if r != '\t' && unicode.IsControl(r) || r == utf8.RuneError && n == 1 {
			for _, b := range []byte(s[:n]) {
				fmt.Fprintf(&out, `\#%03o`, b)
			}
		} else {
			out.WriteString(s[:n])
		}
		s = s[n:]
	}
	return out.String()
}
