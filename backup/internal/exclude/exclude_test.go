package exclude

import (
	"strings"
	"testing"
)

func TestPatterns(t *testing.T) {
	t.Setenv("HOME", "/home/[me]")
	for _, c := range []struct{ lines, excluded, saved string }{
		{"*.o\r!keep.o\r", "/a/b.o /.o /\xff.o", "/a/keep.o /a.o/b"},
		{"\xff\xfea\x00\r\x00\n\x00", "/x/a", "/x/b"},
		{"\ufeff# tmp\n\n  b/c \t\n", "/b/c /a/b/c", "/ab/c /b/x/c /tmp"},
		{"/var/log\n~/x", "/var/log /home/[me]/x", "/a/var/log /home/m/x"},
		{"cache/", "/a/cache/", "/a/cache"},
		{"a/**/b\nc/**", "/a/b /x/a/y/z/b /c/d", "/a/b/x /b /c/"},
		{"[!a]x", "/bx", "/ax"},
	} {
		var l List
		if err := l.addLines([]byte(c.lines)); err != nil {
			t.Fatal(err)
		}
		for paths, want := range map[string]bool{c.excluded: true, c.saved: false} {
			for path := range strings.FieldsSeq(paths) {
				if l.Excludes(path, strings.HasSuffix(path, "/")) != want {
					t.Errorf("%q excludes %q: want %v", c.lines, path, want)
				}
			}
		}
	}
}

func TestBadFilesNameTheCause(t *testing.T) {
	for lines, want := range map[string]string{"a\ncaf\xe9": "line 2 is not UTF-8", "a\x00b\x00": "UTF-16", "\n[": "line 2: pattern"} {
		if err := new(List).addLines([]byte(lines)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", lines, err, want)
		}
	}
}
