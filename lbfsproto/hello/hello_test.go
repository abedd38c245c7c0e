package hello

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
)

func TestGreetingIsFoundAfterNoiseAndLeavesTheRest(t *testing.T) {
	for _, noise := range []string{"", "welcome\n", "no newline", "lbfs protocol is fun\n\n"} {
		stream := bytes.NewBufferString(noise)
		if err := WriteGreeting(stream); err != nil {
			t.Fatal(err)
		}
		stream.WriteString("rest")
		if v, got, err := ReadGreeting(stream); v != 1 || got != noise || err != nil || stream.String() != "rest" {
			t.Errorf("after %q: version %d, noise %q, %v, left %q", noise, v, got, err, stream)
		}
	}
}

func TestEndlessNoiseIsGivenUpOn(t *testing.T) {
	for _, unit := range []string{"y", "y\n", "\n"} {
		if _, _, err := ReadGreeting(strings.NewReader(strings.Repeat(unit, 2*maxNoise))); !errors.Is(err, ErrNoGreeting) {
			t.Errorf("%q for ever: %v", unit, err)
		}
	}
}

func TestVerdictKeepsItsKindAndLosesControlCharacters(t *testing.T) {
	var stream bytes.Buffer
	for _, r := range []*Refusal{nil, {Reason: "a\nb\x1b"}, {Reason: "busy", Temporary: true}} {
		if err := WriteVerdict(&stream, r); err != nil {
			t.Fatal(err)
		}
	}
	if err := ReadVerdict(&stream); err != nil {
		t.Fatal(err)
	}
	for _, want := range []Refusal{{Reason: "a b "}, {Reason: "busy", Temporary: true}} {
		if got, ok := errors.AsType[*Refusal](ReadVerdict(&stream)); !ok || *got != want {
			t.Errorf("got %#v, want %#v", got, want)
		}
	}
	if err := ReadVerdict(&stream); !errors.Is(err, io.EOF) {
		t.Errorf("at the end: %v", err)
	}
}

func FuzzLines(f *testing.F) {
	for _, s := range []string{"", "/a b\n\"c\"\xff", "lbfs protocol 1\n", "ok\n", "later x\n"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if _, noise, _ := ReadGreeting(strings.NewReader(s)); !strings.HasPrefix(s, noise) {
			t.Errorf("noise %q is not the start of %q", noise, s)
		}
		if admitted := ReadVerdict(strings.NewReader(s)) == nil; admitted != strings.HasPrefix(s, "ok\n") {
			t.Errorf("%q: admitted is %v", s, admitted)
		}
		_, _ = ReadDir(strings.NewReader(s))
		var stream bytes.Buffer
		dir := s[:min(len(s), 4096)]
		_ = WriteDir(&stream, dir)
		if got, err := ReadDir(&stream); got != dir || err != nil {
			t.Errorf("%q came back as %q, %v", dir, got, err)
		}
	})
}
