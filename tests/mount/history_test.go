//go:build linux

package mount

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// An access is an operation on one name, whose state is its contents, or "" for absent.
type access struct{ kind, name, value string }

var nameModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byName := map[string][]porcupine.Operation{}
		for _, op := range history {
			byName[op.Input.(access).name] = append(byName[op.Input.(access).name], op)
		}
		for _, part := range byName {
			parts = append(parts, part)
		}
		return parts
	},
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		have, in := state.(string), input.(access)
		switch in.kind {
		case "read":
			return output == have, have
		case "size":
			return output == len(have), have
		case "list":
			return output == (have != ""), have
		case "remove":
			return output == (have != ""), ""
		case "claim":
			if have != "" {
				return output == false, have
			}
			return output == true, in.value
		}
		return true, in.value
	},
}

// isChange reports whether an operation changed its name's state.
func isChange(op porcupine.Operation) bool {
	kind := op.Input.(access).kind
	return op.Output == nil || op.Output == true && (kind == "remove" || kind == "claim")
}

// settled leaves out what saw a change that had not yet returned. The promise
// starts with the return: until then one client may see it, and a later one not.
func settled(history []porcupine.Operation) []porcupine.Operation {
	return slices.DeleteFunc(slices.Clone(history), func(look porcupine.Operation) bool {
		return !isChange(look) && slices.ContainsFunc(history, func(change porcupine.Operation) bool {
			if !isChange(change) || change.Call > look.Return || change.Return < look.Call {
				return false
			}
			_, state := nameModel.Step("", change.Input, change.Output)
			saw, _ := nameModel.Step(state, look.Input, look.Output)
			return saw
		})
	})
}

func perform(c *client, a access) (any, error) {
	path := c.at(a.name)
	tmp := filepath.Join(filepath.Dir(path), fmt.Sprintf("tmp-%.12s", a.value))
	absent := func(err error) (bool, error) {
		if errors.Is(err, os.ErrNotExist) || errors.Is(err, os.ErrExist) {
			return false, nil
		}
		return err == nil, err
	}
	switch a.kind {
	case "read":
		b, err := os.ReadFile(path)
		_, err = absent(err)
		return string(b), err
	case "size":
		info, err := os.Stat(path)
		if ok, err := absent(err); !ok {
			return 0, err
		}
		return int(info.Size()), nil
	case "list":
		list, err := os.ReadDir(filepath.Dir(path))
		return slices.ContainsFunc(list, func(e os.DirEntry) bool { return e.Name() == filepath.Base(path) }), err
	case "remove":
		return absent(os.Remove(path))
	case "claim":
		return absent(os.Symlink("x", path))
	case "overwrite":
		return nil, os.WriteFile(path, []byte(a.value), 0o644)
	}
	return nil, errors.Join(os.WriteFile(tmp, []byte(a.value), 0o644), os.Rename(tmp, path))
}

var accessKinds = map[string][]string{
	"in-place": {"overwrite", "read", "read", "size"},
	"renamed":  {"replace", "remove", "read", "read", "size", "list"},
	"claimed":  {"claim", "remove", "list"},
}

// A recorder has clients make random accesses, and keeps their history.
type recorder struct {
	t       *testing.T
	began   time.Time
	clients []*client
	random  []*rand.Rand // one for each client

	mu      sync.Mutex // guards history
	history []porcupine.Operation
}

// newRecorder mounts a client for each of the modes.
func newRecorder(s *site, modes ...string) *recorder {
	rec := &recorder{t: s.t, began: time.Now()}
	for id, mode := range modes {
		c := s.mountAs(s.Rig, flagsOfMode[mode]...)
		c.link.SetShape(rig.Shape{RTT: time.Duration(id) * time.Millisecond})
		rec.clients = append(rec.clients, c)
		rec.random = append(rec.random, seeded(uint64(id)))
	}
	return rec
}

// run has one client make n accesses in a folder.
func (rec *recorder) run(id int, folder string, n int) {
	r := rec.random[id]
	for range n {
		name := []string{"in-place", "renamed", "claimed"}[r.IntN(3)]
		a := access{
			name:  filepath.Join(folder, name),
			kind:  accessKinds[name][r.IntN(len(accessKinds[name]))],
			value: strings.Repeat(fmt.Sprintf("%d-%09d ", id, r.IntN(1e9)), 1+r.IntN(1<<r.IntN(15))),
		}
		op := porcupine.Operation{ClientId: id, Input: a, Call: int64(time.Since(rec.began))}
		var err error
		op.Output, err = perform(rec.clients[id], a)
		if err != nil {
			rec.t.Errorf("client %d: %s %s: %v", id, a.kind, a.name, err)
			return
		}
		op.Return = int64(time.Since(rec.began))
		rec.mu.Lock()
		rec.history = append(rec.history, op)
		rec.mu.Unlock()
	}
}

func (rec *recorder) runAll(folder string, n int) {
	var running sync.WaitGroup
	for id := range rec.clients {
		running.Go(func() { rec.run(id, folder, n) })
	}
	running.Wait()
}

// What a close, a rename, a create or an unlink has done, every client sees from then on.
func TestHistoriesOfThreeClientsKeepCloseToOpen(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.WriteFile(t, s.at("in-place"), "")
		rec := newRecorder(s, modeOf(t), modeOf(t), modeOf(t))
		rec.runAll(".", 500)
		rec.check()
	})
}

// A folder that all use is written through. So each round has a new one, in
// which one client gets ahead of the server before the others come.
func TestHistoriesInMixedModesKeepCloseToOpen(t *testing.T) {
	s := newSite(t)
	rec := newRecorder(s, writeBehind, writeBehind, defaultMode)
	roundsAhead := 0
	for round := range 30 {
		id, folder := round%2, fmt.Sprint("round-", round)
		first := rec.clients[id]
		first.sh("mkdir " + folder + "; : >" + folder + "/in-place; ls " + folder)
		first.link.Silence(true)
		rescue := time.AfterFunc(time.Second, func() { first.link.Silence(false) })
		rec.run(id, folder, 15)
		if rescue.Reset(time.Duration(round) * time.Millisecond) {
			roundsAhead++
		}
		rec.runAll(folder, 15)
	}
	if roundsAhead == 0 {
		t.Error("no client ever got ahead of the server")
	}
	t.Logf("a client was ahead of the server in %d rounds", roundsAhead)
	rec.check()
}

func (rec *recorder) check() {
	t := rec.t
	for _, part := range nameModel.Partition(rec.history) {
		part = settled(part)
		if t.Failed() || porcupine.CheckOperations(nameModel, part) {
			continue
		}
		_, info := porcupine.CheckOperationsVerbose(nameModel, part, time.Minute)
		longest := 0
		for _, order := range info.PartialLinearizations()[0] {
			longest = max(longest, len(order))
		}
		for _, op := range part[max(0, longest-8):min(len(part), longest+4)] {
			a, out := op.Input.(access), fmt.Sprint(op.Output)
			t.Logf("%9d..%9d µs  client %d  %-9s %.11s (%d) -> %.11s (%d)", op.Call/1e3, op.Return/1e3, op.ClientId, a.kind, a.value, len(a.value), out, len(out))
		}
		t.Errorf("the history of %q has no valid order", part[0].Input.(access).name)
	}
}
