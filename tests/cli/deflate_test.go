//go:build linux

package cli

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// packedText returns 150 KB of gzip, whose text starts with title. No two titles share a chunk.
func packedText(seed uint64, title string) []byte {
	var file bytes.Buffer
	z := gzip.NewWriter(&file)
	fmt.Fprint(z, title)
	for _, b := range rig.Random(seed, 100_000) {
		fmt.Fprintf(z, "<w>%d</w>", b)
	}
	_ = z.Close() // writes to memory cannot fail
	return file.Bytes()
}

func TestAnEditedDeflatedFileCostsLittleUnderItsOwnNameOrANewOne(t *testing.T) {
	r := rig.New(t)
	server, here := r.Serve(), r.Mkdir("here")
	link := rig.NewLink(t, server.Addr, rig.Shape{RTT: 10 * time.Millisecond})
	for _, dir := range []string{here, server.Dir} {
		rig.WriteFile(t, filepath.Join(dir, "a.gz"), packedText(1, "first"))
		rig.WriteFile(t, filepath.Join(dir, "other.txt"), packedText(2, "first"))
	}
	for i, c := range []struct{ command, name, from, to string }{
		{"put", "a.gz", here, server.Dir},
		{"put", "b.gz", here, server.Dir},
		{"get", "a.gz", server.Dir, here},
		{"get", "c.gz", server.Dir, here},
	} {
		edited := packedText(1, fmt.Sprint("the title of edit ", 1<<(5*i)))
		rig.WriteFile(t, filepath.Join(c.from, c.name), edited)
		operands := []string{filepath.Join(here, c.name), c.name}
		if c.command == "get" {
			operands[0], operands[1] = operands[1], operands[0]
		}
		link.Reset()
		r.Run("-a", link.Addr, c.command, operands[0], operands[1])
		if cost := link.Counts().Total(); cost > int64(len(edited))/15 {
			t.Errorf("%s of %s cost %d bytes, for a file of %d", c.command, c.name, cost, len(edited))
		}
		if !bytes.Equal(rig.ReadFile(t, filepath.Join(c.to, c.name)), edited) {
			t.Errorf("%s of %s gave other bytes", c.command, c.name)
		}
	}
}
