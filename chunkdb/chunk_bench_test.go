package chunkdb

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/restic/chunker"
)

func random(seed uint64, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(b)
	return b
}

// resticSizes cuts data with restic's chunker at our sizes.
func resticSizes(tb testing.TB, data, buf []byte, each func(n int)) {
	c := chunker.NewWithBoundaries(bytes.NewReader(data), 0x3DA3358B4DC173, MinSize, MaxSize)
	c.SetAverageBits(13)
	for {
		chunk, err := c.Next(buf)
		if errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			tb.Fatal(err)
		}
		each(int(chunk.Length))
	}
}

// BenchmarkChunker compares on 8 MiB. Split and Scan also hash each chunk;
// restic does not, but copies it.
func BenchmarkChunker(b *testing.B) {
	data, buf := random(1, 8<<20), make([]byte, MaxSize)
	run := func(name string, cut func(b *testing.B)) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				cut(b)
			}
		})
	}
	run("restic", func(b *testing.B) { resticSizes(b, data, buf, func(int) {}) })
	run("Split", func(*testing.B) { Split(data, 0) })
	run("Scan", func(b *testing.B) { scanAll(b, data) })
}

func BenchmarkScanTinyFile(b *testing.B) {
	data := random(1, 500)
	b.ReportAllocs()
	for b.Loop() {
		scanAll(b, data)
	}
}

func scanAll(b *testing.B, data []byte) {
	if err := Scan(b.Context(), bytes.NewReader(data), 0, func(Chunk, []byte) error { return nil }); err != nil {
		b.Fatal(err)
	}
}

// BenchmarkSpread reports chunk sizes on real data, with restic's polynomial
// of degree 53 beside ours.
func BenchmarkSpread(b *testing.B) {
	var numbers []byte
	for i := range 4_000_000 {
		numbers = fmt.Appendln(numbers, i)
	}
	for _, in := range []struct {
		name string
		data []byte
	}{
		{"random", random(1, 64<<20)},
		{"source", goFiles(b, "src", ".go")},
		{"binaries", goFiles(b, "pkg/tool", "")},
		{"numbers", numbers},
	} {
		b.Run(in.name+"/lbfs", func(b *testing.B) {
			reportSpread(b, func(each func(int)) {
				for _, c := range Split(in.data, 0) {
					each(int(c.Len))
				}
			})
		})
		b.Run(in.name+"/restic", func(b *testing.B) {
			reportSpread(b, func(each func(int)) { resticSizes(b, in.data, make([]byte, MaxSize), each) })
		})
	}
}

func reportSpread(b *testing.B, cut func(each func(int))) {
	var sizes []int
	var total int
	for b.Loop() {
		sizes, total = sizes[:0], 0
		cut(func(n int) { sizes, total = append(sizes, n), total+n })
	}
	slices.Sort(sizes)
	n := len(sizes)
	short, _ := slices.BinarySearch(sizes, MaxSize)
	b.SetBytes(int64(total))
	b.ReportMetric(float64(total/n), "mean")
	b.ReportMetric(float64(sizes[n/10]), "p10")
	b.ReportMetric(float64(sizes[n/2]), "p50")
	b.ReportMetric(float64(sizes[n*9/10]), "p90")
	b.ReportMetric(100*float64(n-short)/float64(n), "%max")
}

// goFiles joins the files under a folder of the Go installation.
func goFiles(b *testing.B, dir, suffix string) (all []byte) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		b.Fatal(err)
	}
	files := os.DirFS(filepath.Join(strings.TrimSpace(string(root)), dir))
	err = fs.WalkDir(files, ".", func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() || !strings.HasSuffix(path, suffix) {
			return err
		}
		data, err := fs.ReadFile(files, path)
		all = append(all, data...)
		return err
	})
	if err != nil {
		b.Fatal(err)
	}
	return all
}
