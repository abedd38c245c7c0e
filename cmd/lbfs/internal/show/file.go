package show

import (
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/lbfs9p/lbfs/cli9p"
)

// A File is a file under the name that it is to be shown by.
type File struct {
	Shown, Path string
	cli9p.Info
}

var types = map[fs.FileMode]struct{ letter, word string }{
	0: {"-", "file"}, fs.ModeDir: {"d", "directory"}, fs.ModeSymlink: {"l", "symlink"},
	fs.ModeNamedPipe: {"p", "fifo"}, fs.ModeSocket: {"s", "socket"}, fs.ModeIrregular: {"?", "unknown"},
	fs.ModeDevice: {"b", "block"}, fs.ModeDevice | fs.ModeCharDevice: {"c", "char"},
}

var specialBits = [...]fs.FileMode{fs.ModeSetuid, fs.ModeSetgid, fs.ModeSticky}

// letters is the mode as ls -l has it.
func letters(m fs.FileMode) string {
	perm := []byte(m.Perm().String()[1:])
	for i, bit := range specialBits {
		if x := &perm[3*i+2]; m&bit != 0 && *x == 'x' {
			*x = "sst"[i]
		} else if m&bit != 0 {
			*x = "SST"[i]
		}
	}
	return types[m.Type()].letter + string(perm)
}

func octal(m fs.FileMode) string {
	n := uint32(m.Perm())
	for i, bit := range specialBits {
		if m&bit != 0 {
			n |= 0o4000 >> i
		}
	}
	return fmt.Sprintf("%04o", n)
}

// Names writes a name on each line.
func Names(w io.Writer, files []File) error {
	var b strings.Builder
	name := Namer(w)
	for _, f := range files {
		b.WriteString(name(f.Shown) + "\n")
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// Long writes the lines of ls -l.
func Long(w io.Writer, files []File) error {
	numbers := func(f *File) [4]int64 { return [4]int64{int64(f.Links), int64(f.UID), int64(f.GID), f.Size} }
	var widths [4]int
	for _, f := range files {
		for i, n := range numbers(&f) {
			widths[i] = max(widths[i], len(strconv.FormatInt(n, 10)))
		}
	}
	var b strings.Builder
	name := Namer(w)
	for _, f := range files {
		b.WriteString(letters(f.Mode))
		for i, n := range numbers(&f) {
			fmt.Fprintf(&b, " %*d", widths[i], n)
		}
		fmt.Fprintf(&b, " %s %s", f.ModTime.Format("2006-01-02 15:04"), name(f.Shown))
		if f.Target != "" {
			b.WriteString(" -> " + name(f.Target))
		}
		b.WriteString("\n")
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// Stat writes all that is known of a file, on one line.
func Stat(w io.Writer, f File) error {
	line := fmt.Sprintf("%q type %s mode %s size %d uid %d gid %d links %d inode %d mtime %s ctime %s atime %s",
		f.Shown, types[f.Mode.Type()].word, octal(f.Mode), f.Size, f.UID, f.GID, f.Links, f.Inode,
		stamp(f.ModTime), stamp(f.ChangeTime), stamp(f.AccessTime))
	if f.Target != "" {
		line += fmt.Sprintf(" target %q", f.Target)
	}
	_, err := fmt.Fprintln(w, line)
	return err
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

// Objects writes a JSON object on each line.
func Objects(w io.Writer, files []File) error {
	// JSON has no strings that are not UTF-8, so those come as base64 too.
	exact := func(s string) []byte {
		if utf8.ValidString(s) {
			return nil
		}
		return []byte(s)
	}
	for _, f := range files {
		if err := JSON(w, struct {
			Name        string `json:"name"`
			Path        string `json:"path"`
			PathBytes   []byte `json:"path_base64,omitempty"`
			Type        string `json:"type"`
			Mode        string `json:"mode"`
			Size        int64  `json:"size"`
			UID         uint32 `json:"uid"`
			GID         uint32 `json:"gid"`
			Links       uint32 `json:"links"`
			Inode       uint64 `json:"inode"`
			MTime       string `json:"mtime"`
			CTime       string `json:"ctime"`
			ATime       string `json:"atime"`
			Target      string `json:"target,omitempty"`
			TargetBytes []byte `json:"target_base64,omitempty"`
		}{
			f.Name, f.Path, exact(f.Path), types[f.Mode.Type()].word, octal(f.Mode), f.Size, f.UID, f.GID, f.Links, f.Inode,
			stamp(f.ModTime), stamp(f.ChangeTime), stamp(f.AccessTime), f.Target, exact(f.Target),
		}); err != nil {
			return err
		}
	}
	return nil
}
