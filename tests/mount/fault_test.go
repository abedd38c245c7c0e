//go:build linux

package mount

import (
	"bytes"
	"encoding/gob"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A save changes the file "f" in a folder, by one close.
type save struct {
	Dir     string
	How     string
	Data    []byte
	Offsets []int64 // of a patch
}

func (sv save) do(dir *os.Root) error {
	name, flags := "f", map[string]int{"overwrite": os.O_TRUNC, "append": os.O_APPEND, "rename": os.O_CREATE | os.O_TRUNC}[sv.How]
	if sv.How == "rename" {
		name = "f.tmp"
	}
	f, err := dir.OpenFile(name, os.O_WRONLY|flags, 0o644)
	if err != nil {
		return err
	}
	if len(sv.Offsets) == 0 {
		_, err = f.Write(sv.Data)
	}
	for _, off := range sv.Offsets {
		_, failed := f.WriteAt(sv.Data, off)
		err = errors.Join(err, failed)
	}
	if err = errors.Join(err, f.Close()); err != nil || name == "f" {
		return err
	}
	return dir.Rename(name, "f")
}

// beSaver makes the saves on standard input, and answers twice for each: when
// it starts, and with its error. It is a process of its own, since a server that
// the test restarts would otherwise close the test's files before it could run.
func beSaver() error {
	in, out := gob.NewDecoder(os.Stdin), gob.NewEncoder(os.Stdout)
	for {
		var sv save
		if err := in.Decode(&sv); err != nil {
			return nil
		}
		dir, err := os.OpenRoot(sv.Dir)
		if err := errors.Join(err, out.Encode("")); err != nil {
			return err
		}
		outcome := ""
		if err := sv.do(dir); err != nil {
			outcome = err.Error()
		}
		dir.Close()
		if out.Encode(outcome) != nil {
			return nil
		}
	}
}

// startSaver returns a function that starts a save, and returns one that waits for it.
func startSaver(t *testing.T) func(save) (wait func() error) {
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), saverVariable+"=1"), os.Stderr
	stdin, err := cmd.StdinPipe()
	must(t, err)
	stdout, err := cmd.StdoutPipe()
	must(t, errors.Join(err, cmd.Start()))
	t.Cleanup(func() { must(t, errors.Join(stdin.Close(), cmd.Wait())) })
	in, out := gob.NewEncoder(stdin), gob.NewDecoder(stdout)
	return func(sv save) func() error {
		var outcome string
		must(t, in.Encode(sv))
		must(t, out.Decode(&outcome))
		return func() error {
			must(t, out.Decode(&outcome))
			if outcome != "" {
				return errors.New(outcome)
			}
			return nil
		}
	}
}

// randomSave returns a save, and what it makes of old.
func randomSave(r *rand.Rand, dir string, old []byte) (save, []byte) {
	data, at := rig.Random(r.Uint64(), 1+r.IntN(1<<(8+r.IntN(13)))), r.IntN(len(old))
	switch how := []string{"overwrite", "rename", "append", "patch"}[r.IntN(4)]; how {
	case "append":
		return save{dir, how, data, nil}, slices.Concat(old, data)
	case "patch":
		next := append(slices.Clone(old), make([]byte, max(0, at+len(data)-len(old)))...)
		copy(next[at/2:], data)
		copy(next[at:], data)
		return save{dir, how, data, []int64{int64(at / 2), int64(at)}}, next
	default:
		next := slices.Concat(old[:at], data, old[min(len(old), at+r.IntN(2*len(data))):])
		next = next[max(0, len(next)-3<<20):]
		return save{dir, how, next, nil}, next
	}
}

// Each round breaks something at a random point of a save. Afterwards the file
// is the old one or the new one, and the new one if the save was acknowledged.
func TestFaultsLoseNoAcknowledgedWriteAndMixNoFile(t *testing.T) {
	inBothModesAlone(t, func(t *testing.T) {
		rig.Need(t, rig.FUSE) // not in parallel: others' load would spoil its aim
		r := rig.New(t)
		s, random := &site{r, t, r.Serve()}, seeded(0)
		c, have := s.mount(), rig.Random(0, 1<<20)
		rig.WriteFile(t, c.at("f"), have)
		start, took, tally := startSaver(t), 30*time.Millisecond, map[string]int{}
		for round := range number("LBFS_FAULT_ROUNDS", 20) {
			sv, next := randomSave(random, c.Dir, have)
			fault := []string{"none", "cut", "cut up", "cut down", "kill server", "kill server", "kill client", "kill client", "kill both"}[random.IntN(9)]
			switch fault {
			case "cut up":
				c.link.CutAfter(rig.Up, random.Int64N(1<<random.IntN(18)))
			case "cut down":
				c.link.CutAfter(rig.Down, random.Int64N(150))
			}
			wait, began := start(sv), time.Now()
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
				c.Restart()
				c.awaitSent()
			} else if err != nil {
				t.Fatalf("round %d: %s with %s: %v", round, sv.How, fault, err)
			}
			// Through the server, which lets no reader see a commit that is under way.
			got := []byte(s.Run("-a", s.server.Addr, "read", "f"))
			switch {
			case bytes.Equal(got, next):
				tally[fault+": new"]++
			case bytes.Equal(got, have) && err != nil:
				tally[fault+": old"]++
			default:
				t.Fatalf("round %d: %s with %s returned %v, and left %d bytes; the old file had %d (same: %v), the new %d",
					round, sv.How, fault, err, len(got), len(have), bytes.Equal(got, have), len(next))
			}
			have = got
			awaitFile(t, c.at("f"), have)
			if err != nil {
				tally["interrupted saves"]++
			}
		}
		t.Log(tally)
		s.wantConflicts()
	})
}
