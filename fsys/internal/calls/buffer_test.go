//go:build linux

package calls

import (
	"runtime"
	"testing"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func TestABufferIsLittleLargerThanAskedForAndCanBeRecycled(t *testing.T) {
	for n := maxSmallBuffer + 1; n < 2*record.MaxSpan; n += 9973 {
		size := capacityFor(n)
		if size < n || size > n+max(bufferStep, n/4)+bufferMargin || capacityFor(size) != size {
			t.Fatalf("%d bytes get a buffer of %d", n, size)
		}
	}
}

func TestSpareBuffersAreUsedAgainButAreNotLive(t *testing.T) {
	live := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	before := live()
	var pages [64][]byte
	for i := range pages {
		pages[i] = newPage(record.MaxData)
	}
	for i := range pages {
		Recycle(pages[i])
		pages[i] = nil
	}
	if grown := live() - before; grown > record.MaxData {
		t.Errorf("%d bytes of buffers that nobody uses have outlived a collection", grown)
	}
	if n := testing.AllocsPerRun(100, func() { Recycle(newPage(record.MaxData)) }); n > 3 {
		t.Errorf("%v allocations for each use", n)
	}
}
