package delta

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	// Defaults that the command line can override.
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

func random(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// logLines returns text whose short stretches all occur many times.
func logLines(seed uint64, n int) (b []byte) {
	r := rand.New(rand.NewPCG(seed, 0))
	for len(b) < n {
		b = fmt.Appendf(b, "level=info msg=request worker=%d status=%d\n", r.IntN(10), 200+r.IntN(5))
	}
	return b[:n]
}

// edited replaces a few bytes by a few others, every so often.
func edited(old []byte, every int) (b []byte) {
	for i := 0; len(old) > every+8; i++ {
		b = append(append(b, old[:every]...), "#@!$%&"[:1+i%5]...)
		old = old[every+i%7:]
	}
	return append(b, old...)
}

// checkShape checks a list's order and bounds, and returns the bytes it covers.
func checkShape(t rapid.TB, list []Match, oldLen, newLen int64) (covered int) {
	var last Match
	for i, m := range list {
		end := last.Off + last.Len
		if m.Len <= 0 || m.Src < 0 || m.Off < end || m.Off+m.Len > newLen || m.Src+m.Len > oldLen ||
			i > 0 && m.Off == end && m.Src == last.Src+last.Len {
			t.Fatalf("%+v follows %+v", m, last)
		}
		last, covered = m, covered+int(m.Len)
	}
	return covered
}

func check(t rapid.TB, list []Match, old, new []byte) (covered int) {
	covered = checkShape(t, list, int64(len(old)), int64(len(new)))
	for _, m := range list {
		if !bytes.Equal(new[m.Off:][:m.Len], old[m.Src:][:m.Len]) {
			t.Fatalf("%+v is false", m)
		}
	}
	return covered
}

func TestDiffGivesTheObviousMatches(t *testing.T) {
	old, zeros := random(1, 10_000), make([]byte, 10_000)
	for name, c := range map[string]struct {
		old, new []byte
		want     []Match
	}{
		"no old":    {nil, old, nil},
		"no new":    {old, nil, nil},
		"unrelated": {old, random(2, 10_000), nil},
		"same":      {old, old, []Match{{0, 0, 10_000}}},
		"inserted":  {old, slices.Concat(old[:77], []byte("new"), old[77:]), []Match{{0, 0, 77}, {80, 77, 9923}}},
		"swapped":   {old, slices.Concat(old[3001:], old[:3001]), []Match{{0, 3001, 6999}, {6999, 0, 3001}}},
		"too short": {old, old[501:524], nil},
		"just so":   {old, old[501:525], []Match{{0, 501, 24}}},
		"zeros":     {zeros[:5000], zeros, []Match{{0, 0, 5000}, {5000, 0, 5000}}},
	} {
		if got := Diff(c.old, c.new); !slices.Equal(got, c.want) {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestDiffFindsPiecesFromAnywhere(t *testing.T) {
	old := random(1, 100_000)
	rapid.Check(t, func(t *rapid.T) {
		var new []byte
		copied := 0
		for i := range rapid.IntRange(0, 30).Draw(t, "pieces") {
			n := rapid.IntRange(40, 3000).Draw(t, "length")
			at := rapid.IntRange(0, len(old)-n).Draw(t, "from")
			new = append(append(new, old[at:at+n]...), random(byte(2+i), rapid.IntRange(0, 200).Draw(t, "gap"))...)
			copied += n
		}
		if covered := check(t, Diff(old, new), old, new); covered < copied {
			t.Fatalf("matched %d of %d copied bytes", covered, copied)
		}
	})
}

func TestDiffKeepsADisplacementThroughDenseChanges(t *testing.T) {
	old := random(1, 12_100)
	new := bytes.Clone(old[100:])
	for at := 120; at < len(new); at += 12 { // as of addresses in a relinked table
		for i := range 4 {
			new[at+i]++
		}
	}
	if got, want := check(t, Diff(old, new), old, new), 120+(len(new)-120)/12*8; got != want {
		t.Errorf("matched %d bytes, want %d", got, want)
	}
}

func TestDiffTakesLongMatchesInRepetitiveText(t *testing.T) {
	const edits = 100
	old := logLines(1, 1<<20)
	new := edited(old, len(old)/edits)
	list := Diff(old, new)
	if left := len(new) - check(t, list, old, new); len(list) > 2*edits || left > 20*edits {
		t.Errorf("%d edits give %d matches and leave %d bytes", edits, len(list), left)
	}
}

func TestDiffFollowsMovedPiecesOfRepetitiveText(t *testing.T) {
	old := logLines(1, 1<<20)
	pieces := slices.Collect(slices.Chunk(old, 20_000))
	slices.Reverse(pieces)
	new := slices.Concat(pieces...)
	list := Diff(old, new)
	if left := len(new) - check(t, list, old, new); len(list) > 2*len(pieces) || left > 20*len(pieces) {
		t.Errorf("%d pieces give %d matches and leave %d bytes", len(pieces), len(list), left)
	}
}

func TestDiffFindsAMatchAfterMuchUnrelatedData(t *testing.T) {
	old := random(1, 1<<20)
	new := slices.Concat(random(2, 1<<20), old[5555:6555], random(3, 1000))
	if got := check(t, Diff(old, new), old, new); got < 1000 {
		t.Errorf("matched %d bytes of 1000", got)
	}
}

func FuzzDiff(f *testing.F) {
	text := logLines(1, 2000)
	f.Add(text, edited(text, 90))
	f.Add(make([]byte, 100), make([]byte, 300))
	f.Add(text[:8], text[:9])
	f.Fuzz(func(t *testing.T, old, new []byte) {
		check(t, Diff(old, new), old, new)
		new = slices.Concat(new, old[len(old)/3:], new, old)
		check(t, Diff(old, new), old, new)
	})
}

func BenchmarkDiff(b *testing.B) {
	const size = 16 << 20
	noise, text := random(1, size), logLines(1, size)
	for _, c := range []struct {
		name     string
		old, new []byte
	}{
		{"same", noise, bytes.Clone(noise)},
		{"unrelated", noise, random(2, size)},
		{"edit-per-4KiB", noise, edited(noise, 4096)},
		{"edit-per-100B", noise, edited(noise, 100)},
		{"repetitive-edit-per-4KiB", text, edited(text, 4096)},
		{"repetitive-unrelated", text, logLines(2, size)},
	} {
		b.Run(c.name, func(b *testing.B) {
			b.SetBytes(int64(len(c.new)))
			var list []Match
			for b.Loop() {
				list = Diff(c.old, c.new)
			}
			b.ReportMetric(float64(len(list)), "matches")
			b.ReportMetric(float64(len(c.new)-check(b, list, c.old, c.new)), "unmatched")
		})
	}
}
