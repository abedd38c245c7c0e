package rabin

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"testing"
)

// divide is the definition: long division, a bit at a time.
func divide(window []byte) (remainder uint32) {
	for _, b := range window {
		for bit := 7; bit >= 0; bit-- {
			remainder = remainder<<1 | uint32(b>>bit&1)
			if remainder&0x10000 != 0 {
				remainder ^= 0x19e4f
			}
		}
	}
	return remainder
}

func cutByDefinition(b []byte) int {
	for n := 48; n < len(b); n++ {
		if divide(b[n-48:n])&0x1fff == 0x1a73 {
			return n
		}
	}
	return len(b)
}

func random(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// plant changes the two bytes before n so that a cut is allowed there. high
// gives the three bits of the fingerprint that must not matter.
func plant(b []byte, n, high int) {
	b[n-2], b[n-1] = 0, 0
	binary.BigEndian.PutUint16(b[n-2:], uint16(divide(b[max(n-Window, 0):n]))^magic^uint16(high<<13))
}

func checkKernels(t *testing.T, b []byte, want int) {
	t.Helper()
	for _, k := range kernels {
		if got := k.cut(b); got != want {
			t.Fatalf("%s cuts %d bytes at %d, want %d", k.name, len(b), got, want)
		}
	}
}

func TestPolynomialIsPrimitive(t *testing.T) {
	order := 1
	for v := shift(1, 1); v != 1 && order <= 1<<16; v = shift(v, 1) {
		order++
	}
	if order != 1<<16-1 {
		t.Fatalf("x^8 has order %d", order)
	}
}

func TestKernelsCutAsDefined(t *testing.T) {
	for b := random(1, 256<<10); len(b) > Window; {
		want := cutByDefinition(b)
		checkKernels(t, b, want)
		b = b[want-Window+1:]
	}
}

func TestKernelsFindTheFirstCutAtEveryPlace(t *testing.T) {
	quiet := random(2, 64<<10)
	for cutSerial(quiet[:3400]) < 3400 {
		quiet = quiet[100:]
	}
	for n := 2; n < 3300; n++ { // those below Window must not count
		b := bytes.Clone(quiet[:3400])
		plant(b, n, n%8)
		if later := n + 50 + n*7%1200; later < len(b) {
			plant(b, later, 0)
		}
		want := cutSerial(b)
		if n >= Window && want > n || want < Window {
			t.Fatalf("a cut planted at %d is found at %d", n, want)
		}
		checkKernels(t, b, want)
		for _, end := range []int{n - 1, n, n + 1, n + 2, n + 67} {
			checkKernels(t, b[:end], min(want, end))
		}
	}
}

func TestRunsAreNeverCut(t *testing.T) {
	for v := range 256 {
		checkKernels(t, bytes.Repeat([]byte{byte(v)}, 2000), 2000)
	}
	for _, filler := range []byte{0, ' ', 0xff} {
		b := bytes.Repeat([]byte{filler}, 200)
		for v := range 256 {
			b[100] = byte(v)
			checkKernels(t, b, len(b))
		}
	}
}

// BenchmarkKernel skips to the least chunk size after each cut, as the chunker does.
func BenchmarkKernel(b *testing.B) {
	const skip = 2<<10 - Window
	data := random(3, 8<<20)
	for _, k := range kernels {
		b.Run(k.name, func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				for rest := data; len(rest) > skip; {
					rest = rest[skip+k.cut(rest[skip:min(len(rest), 64<<10)]):]
				}
			}
		})
	}
}
