//go:build linux

package mount

import (
	"io"
	"os"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestAReadThatFailsIsNeitherAnEndOfFileNorZeros(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.WriteFile(t, s.at("f"), rig.Random(1, 8<<20))
		c := s.mount("--timeout", "1s")
		f := open(t, c.at("f"), os.O_RDONLY)
		c.goAway()
		if n, err := f.ReadAt(make([]byte, 100), 6<<20); err == nil || err == io.EOF {
			t.Errorf("reading what is not cached gave %d bytes and the error %v", n, err)
		}
	})
}
