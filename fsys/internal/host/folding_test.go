//go:build linux

package host

import "testing"

// Caches and plans store IDs, so these numbers never change.
func TestFoldedNumbers(t *testing.T) {
	f := folding{active: true, dev: 44, top: 0x99fe}
	for _, c := range []struct {
		what          string
		dev, ino, out uint64
		gen           uint32
	}{
		{"the root's top bits", 44, 0x99fe_0123_4567_89ab, 0x99fe_0123_4567_89ab, 0},
		{"other top bits", 44, 0x99ff_0000_0000_0000, 0x99fe_9e37_79b9_7f4b, 1},
		{"another device", 45, 0xb1a1_3cc0_a509_678b, 0xb1a1_3cc0_a509_678b, 0},
	} {
		if out, gen := f.fold(c.dev, c.ino); out != c.out || gen != c.gen {
			t.Errorf("%s: got %#x and %d, want %#x and %d", c.what, out, gen, c.out, c.gen)
		}
	}
}

func TestFoldedLayersStayApart(t *testing.T) {
	f := folding{active: true}
	seen := map[uint64]bool{}
	for layer := range uint64(64) {
		for n := range uint64(1000) {
			ino, _ := f.fold(0, layer<<lowBits|n)
			if seen[ino] || ino>>lowBits != 0 {
				t.Fatalf("file %d of layer %d gets %#x, which is taken or in another volume", n, layer, ino)
			}
			seen[ino] = true
		}
	}
}
