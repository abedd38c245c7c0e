//go:build linux

package mount

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A save turns the file into next, by one close.
type save struct {
	how  string
	next []byte
	do   func(path string) error
}

func writeAt(path string, flags int, data []byte, offsets ...int64) error {
	f, err := os.OpenFile(path, os.O_WRONLY|flags, 0o644)
	if err != nil {
		return err
	}
	if len(offsets) == 0 {
		_, err = f.Write(data)
	}
	for _, off := range offsets {
		_, failed := f.WriteAt(data, off)
		err = errors.Join(err, failed)
	}
	return errors.Join(err, f.Close())
}

func randomSave(r *rand.Rand, old []byte) save {
	data := rig.Random(r.Uint64(), 1+r.IntN(1<<(8+r.IntN(13))))
	at := r.IntN(len(old))
	edited := slices.Concat(old[:at], data, old[min(len(old), at+r.IntN(2*len(data))):])
	edited = edited[max(0, len(edited)-3<<20):]
	switch r.IntN(4) {
	case 0:
		return save{"overwrite", edited, func(path string) error { return writeAt(path, os.O_TRUNC, edited) }}
	case 1:
		return save{"append", slices.Concat(old, data), func(path string) error { return writeAt(path, os.O_APPEND, data) }}
	case 2:
		next := append(slices.Clone(old), make([]byte, max(0, at+len(data)-len(old)))...)
		copy(next[at/2:], data)
		copy(next[at:], data)
		return save{"patch", next, func(path string) error { return writeAt(path, 0, data, int64(at/2), int64(at)) }}
	}
	return save{"rename", edited, func(path string) error {
		if err := writeAt(path+".tmp", os.O_CREATE|os.O_TRUNC, edited); err != nil {
			return err
		}
		return os.Rename(path+".tmp", path)
	}}
}

// Each round breaks something at a random point of a save. Afterwards the file
// is the old one or the new one, and the new one if the save was acknowledged.
func TestFaultsLoseNoAcknowledgedWriteAndMixNoFile(t *testing.T) {
	rig.Need(t, rig.FUSE) // not in parallel: others' children would close its files, and others' load would spoil its aim
	r := rig.New(t)
	s, random := &site{r, t, r.Serve()}, seeded(0)
	c, have := s.mount(), rig.Random(0, 1<<20)
	rig.WriteFile(t, c.at("f"), have)
	took, tally := 30*time.Millisecond, map[string]int{}
	for round := range number("LBFS_FAULT_ROUNDS", 40) {
		sv, began := randomSave(random, have), time.Now()
		fault := []string{"none", "cut", "cut up", "cut down", "kill server", "kill server", "kill client", "kill client", "kill both"}[random.IntN(9)]
		switch fault {
		case "cut up":
			c.link.CutAfter(rig.Up, random.Int64N(1<<random.IntN(18)))
		case "cut down":
			c.link.CutAfter(rig.Down, random.Int64N(150))
		}
		wait := background(func() error { return sv.do(c.at("f")) })
		if fault != "none" {
			time.Sleep(time.Duration(random.Float64() * random.Float64() * 2 * float64(took)))
		}
		switch fault {
		case "cut":
			c.link.Cut()
		case "kill server":
			s.server.Kill()
			s.server.Restart()
		case "kill client":
			c.Kill()
		case "kill both":
			s.server.Kill()
			c.Kill()
			s.server.Restart()
		}
		err := wait()
		if fault == "none" {
			took = (took + time.Since(began)) / 2
		}
		c.link.CutAfter(rig.Up, -1)
		c.link.CutAfter(rig.Down, -1)
		if c.Exited() {
			os.Remove(c.at("f.tmp")) // a save that went on after the unmount wrote under the mount point
			c.Restart()
			c.awaitSent()
		} else if err != nil {
			t.Fatalf("round %d: %s with %s: %v", round, sv.how, fault, err)
		}
		// Through the server, which lets no reader see a commit that is under way.
		got := []byte(s.Run("-a", s.server.Addr, "read", "f"))
		switch {
		case bytes.Equal(got, sv.next):
			tally[fault+": new"]++
		case bytes.Equal(got, have) && err != nil:
			tally[fault+": old"]++
		default:
			t.Fatalf("round %d: %s with %s returned %v, and left %d bytes; the old file had %d (same: %v), the new %d",
				round, sv.how, fault, err, len(got), len(have), bytes.Equal(got, have), len(sv.next))
		}
		have = got
		awaitFile(t, c.at("f"), have)
		if err != nil {
			tally["interrupted saves"]++
		}
	}
	t.Log(tally)
	s.wantConflicts()
}
