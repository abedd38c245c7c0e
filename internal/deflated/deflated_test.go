package deflated

import (
	"archive/zip"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"fmt"
	"image"
	"image/png"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"
	otherflate "github.com/klauspost/compress/flate"

	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// prose returns n bytes of marked-up words.
func prose(seed uint64, n int) (text []byte) {
	random := rand.New(rand.NewPCG(seed, 0))
	words := make([][]byte, 3000)
	for i := range words {
		for range 2 + random.IntN(8) {
			words[i] = append(words[i], "etaoinshrdlucmfw"[random.IntN(16)])
		}
	}
	for len(text) < n {
		text = append(text, `<p style="body">`...)
		for range 5 + random.IntN(40) {
			text = append(append(text, words[random.IntN(1+random.IntN(len(words)))]...), ' ')
		}
		text = append(text, "</p>\n"...)
	}
	return text[:n]
}

// through returns what a compressor makes of text. Writes to memory cannot fail.
func through(text []byte, open func(io.Writer) io.WriteCloser) []byte {
	var b bytes.Buffer
	w := open(&b)
	_, _ = w.Write(text)
	_ = w.Close()
	return b.Bytes()
}

func gzipped(text []byte) []byte {
	return through(text, func(w io.Writer) io.WriteCloser {
		z := gzip.NewWriter(w)
		z.Header = gzip.Header{Name: "name", Comment: "comment", Extra: []byte("extra")}
		return z
	})
}

func zipped(method uint16, members ...[]byte) []byte {
	var b bytes.Buffer
	archive := zip.NewWriter(&b)
	for i, m := range members {
		w, _ := archive.CreateHeader(&zip.FileHeader{Name: fmt.Sprint(i), Method: method})
		_, _ = w.Write(m)
	}
	_ = archive.Close()
	return b.Bytes()
}

func picture(text []byte) []byte {
	const width = 500
	var b bytes.Buffer
	_ = png.Encode(&b, &image.Gray{Pix: text, Stride: width, Rect: image.Rect(0, 0, width, len(text)/width)})
	return b.Bytes()
}

func document(text []byte) []byte {
	file := []byte("%PDF-1.7\n")
	for page := range slices.Chunk(text, 100_000) {
		stream := through(page, func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) })
		file = fmt.Appendf(file, "1 0 obj\n<</Filter/FlateDecode>>stream\r\n%s\nendstream\nendobj\n", stream)
	}
	return file
}

func formOf(file []byte) *Form {
	var ranges []record.Range
	for _, s := range Find(bytes.NewReader(file), int64(len(file))) {
		ranges = append(ranges, s.Range)
	}
	return Inflate(bytes.NewReader(file), ranges)
}

func whole(stream []byte) *Form {
	return Inflate(bytes.NewReader(stream), []record.Range{{Len: int64(len(stream))}})
}

// comesBack checks that each stream of file has a form, which gives its very bytes.
func comesBack(t *testing.T, file []byte, form *Form) {
	t.Helper()
	if len(form.Streams) == 0 {
		t.Fatal("no stream was found")
	}
	for i, r := range form.Streams {
		got, ok := new(deflater).stream(form.Parts[i].In(form.Data, 0), int(r.Len))
		if !ok || !bytes.Equal(got, r.In(file, 0)) {
			t.Fatalf("the stream at %v, with a form of %d bytes, came back as %d other bytes", r, form.Parts[i].Len, len(got))
		}
	}
}

func TestEveryLevelComesBackBitForBit(t *testing.T) {
	noise := make([]byte, 70_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	text := slices.Concat(prose(1, 80_000), noise, make([]byte, 5000), prose(1, 9000))
	for level := flate.HuffmanOnly; level <= flate.BestCompression; level++ {
		for _, open := range []func(io.Writer) io.WriteCloser{
			func(w io.Writer) io.WriteCloser { z, _ := flate.NewWriter(w, level); return z },
			func(w io.Writer) io.WriteCloser { z, _ := otherflate.NewWriter(w, level); return z },
		} {
			for _, n := range []int{0, 40, len(text)} {
				stream := through(text[:n], open)
				form := whole(stream)
				comesBack(t, stream, form)
				if !bytes.HasSuffix(form.Data, text[:n]) {
					t.Errorf("at level %d, the form of %d bytes does not end with them", level, n)
				}
			}
		}
	}
}

// Both ends must make the same form of an old version, so a change here needs a new record.
func TestTheFormsOfOtherEncodersAreFixed(t *testing.T) {
	for name, want := range map[string]uint64{
		"7zip.zip":        0xde0eb538cda6ca8b,
		"gnu.gz":          0xcc95ffd3b1fb5356,
		"libreoffice.odt": 0xedeaffc9b7de5bba,
		"zlib.zip":        0x293f52abaa29df42,
	} {
		file, err := os.ReadFile(filepath.Join("testdata", name))
		if err != nil {
			t.Fatal(err)
		}
		form := formOf(file)
		comesBack(t, file, form)
		if got := xxhash.Sum64(form.Data); got != want {
			t.Errorf("the form of %s has the hash %#x, not %#x", name, got, want)
		}
	}
}

func TestAnEditCostsLittleInEachKindOfFile(t *testing.T) {
	old := prose(2, 300_000)
	edited := slices.Clone(old)
	copy(edited[1000:], "twelve bytes")
	for name, pack := range map[string]func([]byte) []byte{
		"gzip":           gzipped,
		"gzip in parts":  func(text []byte) []byte { return append(gzipped(text[:100_000]), gzipped(text[100_000:])...) },
		"zip":            func(text []byte) []byte { return zipped(zip.Deflate, prose(3, 2000), text) },
		"PNG":            picture,
		"PNG in a zip":   func(text []byte) []byte { return zipped(zip.Store, picture(text)) },
		"PDF":            document,
		"gzip with junk": func(text []byte) []byte { return append(gzipped(text), "junk"...) },
	} {
		t.Run(name, func(t *testing.T) {
			file := pack(edited)
			base, form := formOf(pack(old)), formOf(file)
			comesBack(t, file, form)
			diffs := form.Differences(delta.Diff(base.Data, form.Data))
			cost, rebuilt := 0, 0
			for at, stream := range Rebuild(diffs, base.Data) {
				if !bytes.Equal(stream, at.In(file, 0)) {
					t.Errorf("the stream at %v came back changed", at)
				}
				cost += len(diffs[rebuilt].Data)
				rebuilt++
			}
			if rebuilt != len(form.Streams) || cost > len(file)/100 {
				t.Errorf("%d of %d streams cost %d bytes, in a file of %d", rebuilt, len(form.Streams), cost, len(file))
			}
		})
	}
}

func TestAnUnrelatedStreamIsNoDifference(t *testing.T) {
	a, b := gzipped(prose(4, 100_000)), gzipped(prose(5, 100_000))
	base, form := formOf(a), formOf(b)
	if diffs := form.Differences(delta.Diff(base.Data, form.Data)); len(diffs) > 0 {
		t.Errorf("a difference of %d bytes stands for a stream of %d", len(diffs[0].Data), len(b))
	}
	alike := func(a, b []byte) bool {
		return OpenAlike(bytes.NewReader(a), []Stream{{Range: record.Range{Len: int64(len(a))}}}, bytes.NewReader(b), []Stream{{Range: record.Range{Len: int64(len(b))}}})
	}
	if edited := gzipped(prose(4, 100_000)[50:]); alike(a, b) || !alike(a, edited) {
		t.Errorf("an unrelated file opens alike: %v; an edited one: %v", alike(a, b), alike(a, edited))
	}
}

func TestABombIsInflatedOnlyAsFarAsItsSizeAllows(t *testing.T) {
	bomb := gzipped(make([]byte, 8<<20))
	f := new(inflater)
	limit := maxRatio * len(bomb)
	if form := f.appendForm(nil, bomb, limit); len(form) > 0 || cap(f.text) > 2*limit {
		t.Errorf("%d bytes gave a form of %d, in %d bytes of memory", len(bomb), len(form), cap(f.text))
	}
	if form := whole(bomb); len(form.Data) > 0 {
		t.Errorf("%d bytes gave a form of %d", len(bomb), len(form.Data))
	}
}

func TestADamagedStreamHasNoFormAndSparesTheOthers(t *testing.T) {
	file := zipped(zip.Deflate, prose(6, 5000), prose(7, 5000))
	file[formOf(file).Streams[0].Off] = 0xff // a kind of block that does not exist
	if parts := formOf(file).Parts; parts[0].Len != 0 || parts[1].Len == 0 {
		t.Errorf("the forms are at %v", parts)
	}
}

func seeds() [][]byte {
	text := prose(8, 1500)
	stored := through(text[:200], func(w io.Writer) io.WriteCloser { z, _ := zlib.NewWriterLevel(w, 0); return z })
	png := picture(text)
	return [][]byte{gzipped(text), append(gzipped(text[:30]), gzipped(text[:90])...), stored, formOf(png).Streams[0].In(png, 0)}
}

func FuzzAStreamThatHasAFormComesBack(f *testing.F) {
	for _, seed := range seeds() {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		if form := whole(stream); len(form.Data) > 0 {
			comesBack(t, stream, form)
		}
	})
}

func FuzzAnyFormGivesTheLengthAskedForOrNothing(f *testing.F) {
	for _, seed := range seeds() {
		form := whole(seed).Data
		f.Add(describe(form, record.Range{Len: int64(len(form))}, []delta.Match{{Off: 50, Src: 50, Len: int64(len(form)) - 90}}), form, uint16(len(seed)))
	}
	f.Fuzz(func(t *testing.T, plain, base []byte, size uint16) {
		diff := record.StreamDiff{Range: record.Range{Len: int64(size)}, Data: packer().EncodeAll(plain, nil)}
		for _, stream := range Rebuild([]record.StreamDiff{diff}, base) {
			if len(stream) != int(size) {
				t.Errorf("got %d bytes for %d", len(stream), size)
			}
		}
	})
}

func FuzzStreamsAreInOrderWithinTheFile(f *testing.F) {
	text := prose(9, 1000)
	for _, seed := range [][]byte{zipped(zip.Deflate, text, text), zipped(zip.Store, picture(text)), picture(text), document(text)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		var end int64
		for _, s := range Find(bytes.NewReader(file), int64(len(file))) {
			if s.Off < end || s.Len <= 0 || s.End() > int64(len(file)) {
				t.Fatalf("a stream at %v, after %d, in a file of %d bytes", s.Range, end, len(file))
			}
			end = s.End()
		}
	})
}

// The speeds are of text.
func BenchmarkForms(b *testing.B) {
	text := prose(10, 4<<20)
	stream := gzipped(text)
	form := whole(stream).Data
	b.Run("inflate", func(b *testing.B) {
		b.SetBytes(int64(len(text)))
		for b.Loop() {
			whole(stream)
		}
	})
	b.Run("deflate", func(b *testing.B) {
		b.SetBytes(int64(len(text)))
		for b.Loop() {
			new(deflater).stream(form, len(stream))
		}
	})
}
