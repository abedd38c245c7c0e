//go:build linux

package fsys_test

import (
	"fmt"
	"testing"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// BenchmarkBatch times one batch of small files, from a client that has a lease on their folder.
func BenchmarkBatch(b *testing.B) {
	data := random(1, 3000)
	for _, bc := range []struct {
		name  string
		files int
		exist bool
		step  func(batch *draftBatch, dir, file record.Slot, name string)
	}{
		{"create", 400, false, func(batch *draftBatch, dir, _ record.Slot, name string) { batch.create(dir, name, data) }},
		{"replace", 60, true, func(batch *draftBatch, dir, file record.Slot, name string) {
			batch.rename(batch.create(dir, name+".new", data), dir, name+".new", name, file)
		}},
		{"overwrite", 60, true, func(batch *draftBatch, _, file record.Slot, _ string) { batch.write(file, record.Insist, data) }},
		{"chmod", 400, true, func(batch *draftBatch, _, file record.Slot, _ string) { batch.chmod(file, 0o600) }},
		{"remove", 440, true, func(batch *draftBatch, dir, file record.Slot, name string) { batch.remove(file, dir, name) }},
	} {
		for _, files := range []int{1, bc.files} {
			b.Run(fmt.Sprint(bc.name, files), func(b *testing.B) {
				c := prepare(b, fsys.Options{}).start().holder(1)
				seq := uint64(0)
				next := func() *draftBatch {
					seq++
					batch := c.draftBatch(seq)
					batch.Floor = seq
					return batch
				}
				for b.Loop() {
					b.StopTimer()
					setup, folder := next(), fmt.Sprint(seq)
					made, names := setup.mkdir(setup.file(""), folder), make([]string, files)
					for i := range names {
						names[i] = fmt.Sprint(i)
						if bc.exist {
							setup.create(made, names[i], random(2, len(data)))
						}
					}
					setup.send()
					batch := next()
					dir, slots := batch.file(folder), make([]record.Slot, files)
					if bc.exist {
						slots = batch.byName(dir, names...)
					}
					for i, name := range names {
						bc.step(batch, dir, slots[i], name)
					}
					c.ok(new(record.Renew))
					b.StartTimer()
					batch.send()
				}
			})
		}
	}
}

// BenchmarkOneChange times the records of one change, which released clients send.
func BenchmarkOneChange(b *testing.B) {
	data := random(1, 3000)
	for name, call := range map[string]func(name string) []record.Record{
		"mkdir": func(name string) []record.Record {
			return []record.Record{&record.Make{Name: name + "d", Mode: p9.ModeDirectory | 0o755}}
		},
		"create":    func(name string) []record.Record { return save(name+"f", data) },
		"overwrite": func(name string) []record.Record { return save(name, data) },
		"remove":    func(name string) []record.Record { return []record.Record{&record.Remove{Name: name}} },
	} {
		b.Run(name, func(b *testing.B) {
			c := prepare(b, fsys.Options{}).start().client(1)
			for seq := uint64(1); b.Loop(); seq++ {
				b.StopTimer()
				c.ok(save(fmt.Sprint(seq), random(2, len(data)))...)
				records := call(fmt.Sprint(seq))
				*records[len(records)-1].(record.Numbered).Number() = record.Once{Seq: seq, Floor: seq}
				b.StartTimer()
				c.ok(records...)
			}
		})
	}
}
