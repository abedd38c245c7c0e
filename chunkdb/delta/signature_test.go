package delta

import (
	"bytes"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestSumsAreThoseOfTheProtocol(t *testing.T) {
	s := Sign([]byte("hello, world"), 5, 12)
	if want := []byte{0xe3, 0x6f, 0xc3, 0x1d, 0xba, 0x50}; s.Block != 5 || s.Width != 3 || !bytes.Equal(s.Sums, want) {
		t.Errorf("%+v, want sums %v", s, want)
	}
}

func TestWidthGrowsWithTheChanceOfAFalseMatch(t *testing.T) {
	old := make([]byte, 1000)
	for newLen, want := range map[int]uint8{-1: 3, 0: 3, 838: 3, 839: 4, 214_748: 4, 214_749: 5, math.MaxInt64: 8} {
		if s := Sign(old, 100, newLen); s.Width != want || len(s.Sums) != 10*int(want) {
			t.Errorf("newLen %d: width %d and %d bytes, want width %d", newLen, s.Width, len(s.Sums), want)
		}
	}
}

func TestFalseMatchesAreAsRareAsTheWidthSuggests(t *testing.T) {
	// Text, whose bytes differ in few bits, against sums that are far too narrow.
	old, new := random(1, 1<<16), random(2, 1<<20)
	for _, b := range [][]byte{old, new} {
		for i := range b {
			b[i] = '0' + b[i]&1
		}
	}
	s := Sign(old, 64, 0)
	const expected = 1 << 10 * 1 << 20 >> 24
	if got := len(s.Match(new)); s.Width != 3 || got < expected/2 || got > expected*3/2 {
		t.Errorf("%d false matches at width %d, want about %d", got, s.Width, expected)
	}
}

func TestMatchFindsEveryBlockThatAnEditLeavesWhole(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		old := random(1, rapid.IntRange(0, 20_000).Draw(t, "size"))
		block := rapid.IntRange(8, 700).Draw(t, "block")
		at := rapid.IntRange(0, len(old)).Draw(t, "at")
		new := slices.Concat(old[:at], random(2, rapid.IntRange(0, 999).Draw(t, "added")), old[at:])
		whole := len(old) / block
		if at%block != 0 && at/block < whole {
			whole--
		}
		if got := check(t, Sign(old, block, 1<<30).Match(new), old, new); got < whole*block {
			t.Fatalf("matched %d bytes, want %d", got, whole*block)
		}
	})
}

func TestMatchPrefersTheNextOfEqualBlocks(t *testing.T) {
	old := slices.Concat(make([]byte, 300), random(1, 100), make([]byte, 350))
	want := []Match{{Off: 0, Src: 300, Len: 400}}
	if got := Sign(old, 100, 1<<20).Match(old[300:]); !slices.Equal(got, want) {
		t.Errorf("%v, want %v", got, want)
	}
}

func TestInvalidSignaturesMatchNothing(t *testing.T) {
	zeros := make([]byte, 72) // whose sums are zeros too
	for _, s := range []Signature{
		{}, {0, 3, zeros}, {-1, 3, zeros}, {math.MaxInt32, 3, zeros}, {math.MinInt32, 3, zeros},
		{8, 0, zeros}, {8, 2, zeros}, {8, 9, zeros}, {8, 3, nil}, {8, 3, zeros[:4]},
		Sign(zeros, 0, 72), Sign(zeros, -1, 72), Sign(zeros, 1<<32+8, 72),
	} {
		if got := s.Match(zeros); got != nil {
			t.Errorf("%+v matches %v", s, got)
		}
	}
}

func FuzzSignatureMatch(f *testing.F) {
	text := logLines(1, 500)
	s := Sign(text, 16, 500)
	f.Add(s.Block, s.Width, s.Sums, edited(text, 90))
	f.Add(int32(1), uint8(8), make([]byte, 16), make([]byte, 50))
	f.Fuzz(func(t *testing.T, block int32, width uint8, sums, new []byte) {
		list := Signature{block, width, sums}.Match(new)
		if list == nil {
			return
		}
		n, w := int64(block), int64(width)
		checkShape(t, list, int64(len(sums))/w*n, int64(len(new)))
		for _, m := range list {
			got := Sign(new[m.Off:][:m.Len], int(block), math.MaxInt64).Sums
			for i := range m.Len / n {
				if m.Src%n != 0 || m.Len%n != 0 || !bytes.Equal(got[8*i:][:w], sums[(m.Src/n+i)*w:][:w]) {
					t.Fatalf("%+v does not have the signed sums", m)
				}
			}
		}
	})
}

func BenchmarkSignature(b *testing.B) {
	const size, block = 16 << 20, 1024
	old, other := random(1, size), random(2, size)
	s, near := Sign(old, block, size), edited(old, 64<<10)
	run := func(name string, work func()) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(size)
			for b.Loop() {
				work()
			}
		})
	}
	run("sign", func() { Sign(old, block, size) })
	run("match-edited", func() { s.Match(near) })
	run("match-unrelated", func() { s.Match(other) })
}
