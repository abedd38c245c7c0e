package shell

import (
	"errors"
	"flag"
	"path"
	"slices"
	"strings"
	"testing"
	"unicode"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") } // the command line overrides it

func TestLinesSplitAsInSh(t *testing.T) {
	for line, want := range map[string][]string{
		`  ls	-l a  `:        {"ls", "-l", "a"},
		`a'b c'"d e"\ f`:     {"ab cd e f"},
		`'' "" x`:            {"", "", "x"},
		`'\n' "\n" \x1b \xz`: {`\n`, "\n", "\x1b", "xz"},
		`a#b # comment`:      {"a#b"},
		`end\`:               {`end\`},
	} {
		words, err := split(line)
		var got []string
		for _, w := range words {
			got = append(got, w.text)
		}
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %q, %v; want %q", line, got, err, want)
		}
	}
	if _, err := split(`rm "a`); !errors.Is(err, errUnclosed) {
		t.Errorf("an open quote: %v", err)
	}
}

func TestOperatorsOfShAreRefusedUnlessQuoted(t *testing.T) {
	for _, line := range []string{"rm old; get report", "rm a && ls", "ls|wc", "read a >b", "write a <b"} {
		if _, err := split(line); err == nil {
			t.Errorf("%s is accepted", line)
		}
	}
	for _, line := range []string{`rm 'a;b' "c&d" e\|f # g > h`, quote(operators)} {
		if _, err := split(line); err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestOnlyUnquotedWildcardsMatch(t *testing.T) {
	for _, k := range []struct {
		typed, name string
		want        bool
	}{
		{`*.go`, "a.go", true}, {`'*'*`, "a", false}, {`'*'*`, "*a", true}, {`"[a]"?`, "[a]b", true},
		{`[!a]`, "a", false}, {`[!a]`, "b", true}, {`[a-c]`, "b", true}, {`\\*`, `\a`, true},
	} {
		words, _ := split(k.typed)
		if got, err := path.Match(words[0].pattern, k.name); got != k.want || err != nil || !words[0].glob {
			t.Errorf("%s against %s: %v, %v", k.typed, k.name, got, err)
		}
	}
}

func TestAnyNameIsShownHarmlesslyAndCanBeTypedBack(t *testing.T) {
	pieces := []string{"a", "n", "x41", " ", `\`, `"`, "'", "#", "~", "*", "[", "?", "\n", "\x1b", "\x7f", "\u009b", "\x9b", "\xff", "é", "\u202e"}
	rapid.Check(t, func(t *rapid.T) {
		name := strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 1, 8).Draw(t, "name"), "")
		if shown := Escape(name); strings.ContainsFunc(shown, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar }) {
			t.Fatalf("shown as %q", shown)
		}
		if words, err := split(quote(name)); err != nil || len(words) != 1 || words[0].text != name || words[0].glob || words[0].home {
			t.Fatalf("%s is read as %+v, %v", quote(name), words, err)
		}
	})
}
