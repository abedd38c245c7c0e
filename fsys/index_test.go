//go:build linux

package fsys_test

import (
	"os"
	"slices"
	"testing"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// Each way of writing changes 100 places in a large file.
func TestIndexReadsOnlyWhatWasWritten(t *testing.T) {
	const size, places, length = 64 << 20, 100, 4 << 10
	commit := func(c *client, data []byte, offsets []int64) {
		for _, off := range offsets {
			c.ok(upload(&record.CommitTmp{File: at("f"), Policy: record.Merge, Keep: size, Size: size}, off, data[off:][:length])...)
		}
	}
	for name, write := range map[string]func(r *rig, c *client, data []byte, offsets []int64){
		"commits": func(_ *rig, c *client, data []byte, offsets []int64) { commit(c, data, offsets) },
		"commits and a rename": func(_ *rig, c *client, data []byte, offsets []int64) {
			commit(c, data, offsets)
			c.ok(&record.Rename{Name: "f", NewName: "g"})
		},
		"plain writes": func(r *rig, _ *client, data []byte, offsets []int64) {
			f := r.open(r.attach(srv.Peer{}), "f", p9.WriteOnly)
			for _, off := range offsets {
				_, err := f.WriteAt(data[off:][:length], off)
				must(r, err)
			}
			must(r, f.Close())
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, data := prepare(t, fsys.Options{TrashSize: -1}), random(1, size)
			r.put("f", data)
			r.start()
			var offsets []int64
			for i := range int64(places) {
				offsets = append(offsets, (i*2+1)*size/places/2)
				copy(data[offsets[i]:], random(byte(2+i), length))
			}
			c := r.client(1)
			write(r, c, data, offsets)
			for _, k := range chunkdb.Split(data, 0) {
				if slices.ContainsFunc(offsets, func(off int64) bool { return k.Off < off+length && off < k.Off+int64(k.Len) }) {
					c.finds(data[k.Off:][:k.Len])
				}
			}
			if again := r.Stats()["indexed_bytes_total"] - size; again > size/4 {
				t.Errorf("%d bytes were read again", again)
			}
		})
	}
}

func TestIndexNoticesAProgramsWriteAfterACommit(t *testing.T) {
	const size = 4 << 20
	r := serve(t, fsys.Options{})
	c := r.client(1)
	r.put("f", random(1, size))
	c.finds(random(1, size))
	c.ok(upload(&record.CommitTmp{File: at("f"), Policy: record.Merge, Keep: size, Size: size}, 3<<20, []byte("x"))...)
	f, err := os.OpenFile(r.path("f"), os.O_WRONLY, 0)
	must(t, err)
	defer f.Close()
	_, err = f.WriteAt(random(2, 200_000), 0)
	must(t, err)
	first := chunkdb.Split(random(2, 200_000), 0)[0]
	c.finds(random(2, 200_000)[:first.Len])
}
