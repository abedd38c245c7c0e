//go:build linux

package mount

import (
	"archive/zip"
	"bytes"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// document returns a zip file of 190 KB, whose text starts with title.
func document(t *testing.T, title string) []byte {
	var file bytes.Buffer
	archive := zip.NewWriter(&file)
	w, err := archive.Create("content.xml")
	must(t, err)
	fmt.Fprint(w, title)
	random := seeded(18)
	for range 50_000 {
		fmt.Fprintf(w, "<w>%x</w>", random.Uint32N(5000)*0x9e3779b9)
	}
	must(t, archive.Close())
	return file.Bytes()
}

var distant = rig.Shape{RTT: 10 * time.Millisecond}

func TestAnEditedDocumentCostsLittleToSaveAndToRead(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		old, edited := document(t, "a"), document(t, "another title")
		rig.WriteFile(t, s.at("report"), old)
		writer, reader := s.mount(), s.mount()
		for _, c := range []*client{writer, reader} {
			wantFile(t, c.at("report"), old)
			c.Restart() // so that neither the compressor nor the list of recent reads knows it
			c.link.SetShape(distant)
		}
		wantBytes(t, "the save", writer.cost(func() {
			rig.WriteFile(t, writer.at("temporary"), edited)
			must(t, os.Rename(writer.at("report"), writer.at("backup")))
			must(t, os.Rename(writer.at("temporary"), writer.at("report")))
			must(t, os.Remove(writer.at("backup")))
		}), 3000)
		wantFile(t, s.at("report"), edited)
		wantBytes(t, "the read", reader.cost(func() { wantFile(t, reader.at("report"), edited) }), 3000)
	})
}

func TestAnEditedDocumentCostsLittleThroughTheProxy(t *testing.T) {
	s := newSite(t)
	local := s.Mkdir("local") + "/report"
	rig.WriteFile(t, s.at("report"), document(t, "a"))
	link := rig.NewLink(t, s.server.Addr, distant)
	proxy := s.Proxy(link.Addr, "--compress", "none")
	s.Run("-a", proxy.Addr, "get", "report", local)
	edited := document(t, "another title")
	rig.WriteFile(t, local, edited)
	link.Reset()
	s.Run("-a", proxy.Addr, "put", local, "report")
	wantFile(t, s.at("report"), edited)
	wantBytes(t, "the save", link.Counts().Total(), 4000)
}
