//go:build linux

package transfer_test

import (
	"slices"
	"testing"

	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
)

func TestATouchedFileIsNotSigned(t *testing.T) {
	b, data := newBench(t), random(1, 30_000)
	v := b.save(t, "f", data)
	if cost := b.cost(func() { b.fetch(t, v, data, held(data), nil) }); cost > 150 {
		t.Errorf("it cost %d bytes", cost)
	}
}

// Listing each chunk would cost 4 KB a segment.
func TestBytesThatMovedFarAreNamedInGroups(t *testing.T) {
	const segment = transfer.SegmentSize
	old := random(1, 12*segment)
	for name, data := range map[string][]byte{
		"head cut off":   old[2*segment+5:],
		"halves swapped": slices.Concat(old[6*segment+5:], old[:6*segment+5]),
	} {
		t.Run(name, func(t *testing.T) {
			b, was := newBench(t), held(old)
			v := b.save(t, "f", data)
			if cost := b.cost(func() { b.fetch(t, v, data, was, holdings(was, old)) }); cost > 25_000 {
				t.Errorf("it cost %d bytes", cost)
			}
		})
	}
}

func TestAFileThatWasReplacedOutrightIsSignedFinelyOnce(t *testing.T) {
	const size = 6 * transfer.SegmentSize
	b, data := newBench(t), random(1, size)
	v := b.save(t, "f", data)
	before := b.session.Counters.WireSent.Load()
	b.fetch(t, v, data, held(random(2, size)), nil)
	if sent := b.session.Counters.WireSent.Load() - before; sent > 70_000 { // each fine signature takes 25 KB
		t.Errorf("%d bytes went up", sent)
	}
}
