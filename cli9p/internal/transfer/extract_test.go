//go:build linux

package transfer_test

import "testing"

// A database's journal is such a file: old pages, each too short to hold a chunk.
func TestPagesFromAllOverALargerFileAreNotSent(t *testing.T) {
	b := newBench(t)
	data := random(1, 12<<20)
	whole := b.save(t, "db", data)
	var pages []byte
	for i := range 96 {
		pages = append(append(pages, byte(i)), data[i*(128<<10):][:4096]...)
	}
	if cost := b.cost(func() { b.save(t, "journal", pages, whole) }); cost > 8000 {
		t.Errorf("%d bytes of pages that the server has took %d", len(pages), cost)
	}
}

func TestShuffledPassagesAreMostlyNotFetched(t *testing.T) {
	const passage, count = 1500, 400
	b := newBench(t)
	data := random(1, passage*count)
	var shuffled []byte
	for i := range count {
		shuffled = append(shuffled, data[i*149%count*passage:][:passage]...)
	}
	now := b.save(t, "f", shuffled)
	if cost := b.cost(func() { b.fetch(t, now, shuffled, held(data), nil) }); cost > int64(len(data))*2/5 {
		t.Errorf("%d bytes in a new order took %d", len(data), cost)
	}
}
