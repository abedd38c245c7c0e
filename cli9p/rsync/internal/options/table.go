package options

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// An option has one of set, turn and take.
type option struct {
	short, long string
	value, help string

	set  func(p *parser)
	turn func(p *parser, on bool) // --no- before either name turns it off
	take func(p *parser, value string) error
}

func (o *option) apply(p *parser, on bool) {
	if o.turn != nil {
		o.turn(p, on)
	} else {
		o.set(p)
	}
}

func lookUp(name string) *option {
	for i := range table {
		if o := &table[i]; name != "" && (o.short == name || o.long == name) {
			return o
		}
	}
	return nil
}

// count turns an option that may be repeated.
func count(n *int, on bool) {
	*n++
	if !on {
		*n = 0
	}
}

var table = []option{
	{short: "a", long: "archive", help: "the same as -rlptgoD", set: (*parser).setArchive},
	{short: "r", long: "recursive", help: "copy folders with all that is in them", turn: func(p *parser, on bool) { p.recursive = &on }},
	{short: "R", long: "relative", help: "keep each source's path, from any /./ on", turn: func(p *parser, on bool) { p.relative = &on }},
	{short: "x", long: "one-file-system", help: "leave the folders empty on which others are mounted", turn: func(p *parser, on bool) { p.OneFileSystem = on }},
	{short: "l", long: "links", help: "copy symbolic links as links", turn: func(p *parser, on bool) { p.Links = on }},
	{short: "L", long: "copy-links", help: "copy what symbolic links lead to", set: func(p *parser) { p.Follow = true }},
	{short: "H", long: "hard-links", help: "keep hard links", turn: func(p *parser, on bool) { p.HardLinks = on }},
	{short: "p", long: "perms", help: "keep modes", turn: func(p *parser, on bool) { p.Perms = on }},
	{short: "t", long: "times", help: "keep modification times", turn: func(p *parser, on bool) { p.Times = on }},
	{short: "o", long: "owner", help: "keep owners, if the destination is root's to write", turn: func(p *parser, on bool) { p.Owner = on }},
	{short: "g", long: "group", help: "keep groups, those that the user may give", turn: func(p *parser, on bool) { p.Group = on }},
	{long: "numeric-ids", help: "owners and groups go by number; they always do", set: func(*parser) {}},
	{short: "X", long: "xattrs", help: "keep extended attributes", turn: func(p *parser, on bool) { p.Xattrs = on }},
	{short: "D", help: "the same as --devices --specials", turn: func(p *parser, on bool) { p.Devices, p.Specials = on, on }},
	{long: "devices", help: "copy devices, as root", turn: func(p *parser, on bool) { p.Devices = on }},
	{long: "specials", help: "copy named pipes and sockets", turn: func(p *parser, on bool) { p.Specials = on }},
	{short: "S", long: "sparse", help: "keep holes; they always are", set: func(*parser) {}},

	{short: "c", long: "checksum", help: "compare contents, not times", turn: func(p *parser, on bool) { p.checksum = on }},
	{long: "size-only", help: "compare only sizes", set: func(p *parser) { p.sizeOnly = true }},
	{short: "u", long: "update", help: "leave files that are newer in the destination", set: func(p *parser) { p.OnlyNewer = true }},
	{long: "ignore-existing", help: "leave all files that are in the destination", set: func(p *parser) { p.OnlyNew = true }},
	{long: "existing", help: "make no new files or folders", set: func(p *parser) { p.OnlyExisting = true }},
	{long: "inplace", help: "write into files, and do not replace them", turn: func(p *parser, on bool) { p.InPlace = on }},
	{long: "mkpath", help: "make the folders on the way to the destination", turn: func(p *parser, on bool) { p.MkPath = on }},
	{long: "partial", help: "keep an interrupted download for the next run", turn: func(p *parser, on bool) { p.Partial = on }},
	{short: "n", long: "dry-run", help: "change nothing", set: func(p *parser) { p.DryRun = true }},

	{long: "delete", help: "remove what the source lacks", set: func(p *parser) { p.Delete = true }},
	{long: "delete-after", help: "the same, since --delete removes last", set: func(p *parser) { p.Delete = true }},
	{long: "delete-delay", help: "the same", set: func(p *parser) { p.Delete = true }},
	{long: "delete-excluded", help: "remove that, and what is excluded", set: func(p *parser) { p.Delete, p.deleteExcluded = true, true }},
	{long: "max-delete", value: "N", help: "remove at most so many", take: (*parser).setMaxDelete},
	{long: "exclude", value: "PATTERN", help: "leave out what matches", take: func(p *parser, v string) error { return p.addPattern(v, false) }},
	{long: "include", value: "PATTERN", help: "keep what matches, whatever follows", take: func(p *parser, v string) error { return p.addPattern(v, true) }},
	{long: "exclude-from", value: "FILE", help: "--exclude for each line", take: func(p *parser, v string) error { return p.addPatterns(v, false) }},
	{long: "include-from", value: "FILE", help: "--include for each line", take: func(p *parser, v string) error { return p.addPatterns(v, true) }},
	{short: "f", long: "filter", value: "RULE", help: "'+ PATTERN' or '- PATTERN'", take: (*parser).addRule},
	{long: "files-from", value: "FILE", help: "copy the names in FILE, or in standard input for -", take: (*parser).setNames},

	{short: "e", long: "rsh", value: "COMMAND", help: "the ssh command", take: (*parser).setShell},
	{short: "z", long: "compress", help: "compress even on a fast link", turn: func(p *parser, on bool) { p.Compress = on }},
	{long: "bwlimit", value: "RATE", help: "at most so many KiB a second, or as in 1.5m", take: (*parser).setRate},

	{short: "v", long: "verbose", help: "name what is copied; twice, also what is not", turn: func(p *parser, on bool) { count(&p.Verbose, on) }},
	{short: "i", long: "itemize-changes", help: "say what changes about each file", turn: func(p *parser, on bool) { count(&p.Itemize, on) }},
	{short: "h", long: "human-readable", help: "sizes in units of 1000; twice, of 1024", turn: func(p *parser, on bool) { count(&p.Human, on) }},
	{short: "q", long: "quiet", help: "print only errors", set: func(p *parser) { p.Quiet = true }},
	{long: "progress", help: "show how far the copy has got", turn: func(p *parser, on bool) { p.Progress = on }},
	{short: "P", help: "the same as --partial --progress", set: func(p *parser) { p.Partial, p.Progress = true, true }},
	{long: "stats", help: "end with figures", set: func(p *parser) { p.Stats = true }},
}

// Usage returns a line for each option.
func Usage() string {
	var text strings.Builder
	for _, o := range table {
		names := "    --" + o.long
		switch {
		case o.long == "":
			names = "-" + o.short
		case o.short != "":
			names = "-" + o.short + ", --" + o.long
		}
		if o.value != "" {
			names += "=" + o.value
		}
		fmt.Fprintf(&text, "  %-24s %s\n", names, o.help)
	}
	return text.String()
}

func (p *parser) setArchive() {
	p.archive = true
	if p.recursive != nil && !*p.recursive {
		p.recursive = nil
	}
	for _, implied := range []*bool{&p.Links, &p.Perms, &p.Times, &p.Group, &p.Owner, &p.Devices, &p.Specials} {
		*implied = true
	}
}

func (p *parser) setMaxDelete(value string) error {
	n, err := strconv.Atoi(value)
	if err != nil {
		return fmt.Errorf("%q is not a number", value)
	}
	p.MaxDelete = &n
	return nil
}

func (p *parser) addRule(text string) error {
	p.notePattern(text)
	return p.Filter.AddRule(text)
}

func (p *parser) setNames(file string) (err error) {
	if o, _ := parseOperand(file); o.Remote {
		return errors.New("the list must be on this machine; for a name with a colon, start with ./")
	}
	p.Listed = true
	p.Names, err = p.readList(file)
	return err
}

func (p *parser) setShell(command string) error {
	if strings.TrimSpace(command) == "" {
		return errors.New("the command is empty")
	}
	p.Shell = command
	return nil
}

var rateForm = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)(?:(b)|([kmgt])(b|ib)?)?$`)

func (p *parser) setRate(value string) error {
	const least = 512
	m := rateForm.FindStringSubmatch(strings.ToLower(value))
	if m == nil {
		return fmt.Errorf("%q is not a rate, such as 500 (KiB a second) or 1.5m", value)
	}
	n, _ := strconv.ParseFloat(m[1], 64) // it has that form
	base, power := 1024.0, 1+strings.Index("kmgt", m[3])
	if m[2] != "" {
		power = 0
	} else if m[4] == "b" {
		base = 1000
	}
	p.Rate = n * math.Pow(base, float64(power))
	if p.Rate > 0 && p.Rate < least {
		return fmt.Errorf("%q is less than %d bytes a second", value, least)
	}
	return nil
}
