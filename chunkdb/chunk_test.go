package chunkdb

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	// Defaults that the command line can override.
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

func lengths(chunks []Chunk) (ns []int) {
	for _, c := range chunks {
		ns = append(ns, int(c.Len))
	}
	return ns
}

// counting is the input of the examples in docs/chunks.md.
func counting() (b []byte) {
	for i := 1; i <= 20000; i++ {
		b = fmt.Appendln(b, i)
	}
	return b
}

func TestCutsAreThoseOfTheProtocol(t *testing.T) {
	chunks := Split(counting(), 0)
	want := []int{3573, 6616, 16779, 12829, 14601, 3160, 5918, 7159, 25979, 4277, 8003}
	if got := lengths(chunks); !slices.Equal(got, want) {
		t.Errorf("lengths %v, want %v", got, want)
	}
	if got, want := chunks[0].Hash, uint64(0x3a2b1850fbe60f84); got != want {
		t.Errorf("first hash %#x, want %#x", got, want)
	}
}

func TestLengthsAroundTheLimits(t *testing.T) {
	for size, want := range map[int][]int{
		0: nil, 1: {1}, 48: {48},
		MinSize - 1: {MinSize - 1}, MinSize: {MinSize}, MinSize + 1: {MinSize + 1},
		MaxSize - 1: {MaxSize - 1}, MaxSize: {MaxSize}, MaxSize + 1: {MaxSize, 1},
		3 * MaxSize: {MaxSize, MaxSize, MaxSize},
	} {
		if got := lengths(Split(make([]byte, size), 0)); !slices.Equal(got, want) {
			t.Errorf("%d zeros: lengths %v, want %v", size, got, want)
		}
	}
}

func TestACutCountsOnlyWithinTheLimits(t *testing.T) {
	const size = MaxSize + 100
	for at, want := range map[int]int{
		MinSize - 1: MaxSize, MinSize: MinSize, MinSize + 1: MinSize + 1,
		MaxSize - 1: MaxSize - 1, MaxSize: MaxSize, MaxSize + 1: MaxSize,
	} {
		data := make([]byte, size)
		copy(data[at-2:], "\x1a\x73") // after zeros, two bytes are their own fingerprint
		if got := lengths(Split(data, 0)); !slices.Equal(got, []int{want, size - want}) {
			t.Errorf("cut allowed at %d: lengths %v, want %d first", at, got, want)
		}
	}
}

// mixed draws stretches of random bytes, zeros and repeats.
func mixed(t *rapid.T) (data []byte) {
	for range rapid.IntRange(0, 5).Draw(t, "stretches") {
		n := rapid.SampledFrom([]int{1, 3000, 70_000, blockSize}).Draw(t, "scale")
		n = n*rapid.IntRange(1, 8).Draw(t, "eighths")/8 + rapid.IntRange(0, 100).Draw(t, "extra")
		period := rapid.SampledFrom([]int{n, 0, 5000}).Draw(t, "period")
		if period == 0 {
			data = append(data, make([]byte, n)...)
		} else {
			data = append(data, bytes.Repeat(random(rapid.Uint64().Draw(t, "seed"), period), n/period+1)[:n]...)
		}
	}
	return data
}

// unevenReader gives at most sizes[0], sizes[1], ... bytes, round and round.
type unevenReader struct {
	io.Reader
	sizes []int
	calls int
}

func (r *unevenReader) Read(p []byte) (int, error) {
	r.calls++
	return r.Reader.Read(p[:min(len(p), r.sizes[r.calls%len(r.sizes)])])
}

func checkScan(t rapid.TB, r io.Reader, data []byte) {
	const off = 5 << 30
	var got []Chunk
	var joined []byte
	err := Scan(context.Background(), r, off, func(c Chunk, b []byte) error {
		if c.Off != off+int64(len(joined)) || c.Key != KeyOf(b) {
			return fmt.Errorf("%+v does not describe its bytes", c)
		}
		got, joined = append(got, c), append(joined, b...)
		return nil
	})
	if err != nil || !bytes.Equal(joined, data) || !slices.Equal(got, Split(data, off)) {
		t.Fatalf("Scan of %d bytes: lengths %v and error %v, want %v", len(data), lengths(got), err, lengths(Split(data, off)))
	}
}

func TestChunksDoNotDependOnHowReadsAreSplit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data := mixed(t)
		sizes := append(rapid.SliceOfN(rapid.IntRange(0, 2*blockSize), 0, 5).Draw(t, "reads"), 777)
		checkScan(t, &unevenReader{Reader: bytes.NewReader(data), sizes: sizes}, data)
	})
}

func TestScanAroundBlockEnds(t *testing.T) {
	cutAtEnd := make([]byte, 2*blockSize+1)
	copy(cutAtEnd[blockSize-MinSize-2:], "\x1a\x73")
	copy(cutAtEnd[blockSize-2:], "\x1a\x73")
	for _, data := range [][]byte{random(1, 2*blockSize+1), make([]byte, 2*blockSize+1), cutAtEnd} {
		for _, n := range []int{0, 1, blockSize - 1, blockSize, blockSize + 1, 2 * blockSize, 2*blockSize + 1} {
			checkScan(t, bytes.NewReader(data[:n]), data[:n])
			checkScan(t, iotest.DataErrReader(bytes.NewReader(data[:n])), data[:n])
		}
	}
}

func TestAnEditChangesOnlyChunksNearIt(t *testing.T) {
	old := random(2, 2<<20)
	had := map[Key]bool{}
	for _, c := range Split(old, 0) {
		had[c.Key] = true
	}
	rapid.Check(t, func(t *rapid.T) {
		at := rapid.IntRange(0, len(old)).Draw(t, "at")
		removed := rapid.IntRange(0, min(20_000, len(old)-at)).Draw(t, "removed")
		added := random(3, rapid.IntRange(0, 20_000).Draw(t, "added"))
		for _, c := range Split(slices.Concat(old[:at], added, old[at+removed:]), 0) {
			near := int(c.Off)+int(c.Len) >= at && int(c.Off) <= at+len(added)+2*MaxSize
			if !had[c.Key] && !near {
				t.Fatalf("%+v is new", c)
			}
		}
	})
}

type readFunc func([]byte) (int, error)

func (f readFunc) Read(p []byte) (int, error) { return f(p) }

func TestAFailedReadGivesOnlyWholeChunksAndItsError(t *testing.T) {
	data := random(4, 3*blockSize)
	all := Split(data, 0)
	for _, n := range []int{0, 50_000, blockSize, 2*blockSize + 9} {
		r := io.MultiReader(bytes.NewReader(data[:n]), iotest.ErrReader(io.ErrUnexpectedEOF))
		var got []Chunk
		err := Scan(t.Context(), r, 0, func(c Chunk, _ []byte) error {
			got = append(got, c)
			return nil
		})
		if !errors.Is(err, io.ErrUnexpectedEOF) || !slices.Equal(got, all[:len(got)]) {
			t.Errorf("failure after %d bytes: lengths %v, error %v", n, lengths(got), err)
		}
	}
	stuck := readFunc(func([]byte) (int, error) { return 0, nil })
	if err := Scan(t.Context(), stuck, 0, nil); !errors.Is(err, io.ErrNoProgress) {
		t.Errorf("a reader that gives nothing: error %v", err)
	}
}

func TestScanOfEndlessInputStopsWhenAsked(t *testing.T) {
	refusal := errors.New("enough")
	for _, want := range []error{refusal, context.Canceled} {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var read, calls int // read is looked at after Scan, so -race sees a reader left running
		zeros := readFunc(func(p []byte) (int, error) {
			clear(p)
			read += len(p)
			return len(p), nil
		})
		err := Scan(ctx, zeros, 0, func(Chunk, []byte) error {
			if calls++; calls < 20 {
				return nil
			} else if errors.Is(want, refusal) {
				return refusal
			}
			cancel()
			return nil
		})
		if !errors.Is(err, want) || calls != 20 || read > 20*MaxSize+(maxAhead+3)*blockSize {
			t.Errorf("error %v after %d chunks and %d bytes, want %v after 20", err, calls, read, want)
		}
	}
}
