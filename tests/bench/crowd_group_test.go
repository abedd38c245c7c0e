//go:build linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/cli9p/cache"
)

const (
	// groupSize is how many clients share a process. With more they would be short
	// of compressors themselves, and so spare the server some.
	groupSize     = 20
	groupVariable = "LBFS_BENCH_GROUP" // holds a groupPlan, and makes the test binary that group
	saveEvery     = 5 * time.Second
)

type groupPlan struct {
	Addr, ServerKey, Homes string
	First, Count, Saves    int
}

func TestMain(m *testing.M) {
	text := os.Getenv(groupVariable)
	if text == "" {
		os.Exit(m.Run())
	}
	var plan groupPlan
	err := json.Unmarshal([]byte(text), &plan)
	if err == nil {
		err = runGroup(plan)
	}
	if err != nil {
		log.Fatal(err)
	}
}

// runGroup begins a phase for each line of its input, and answers with the times of the regular saves so far.
func runGroup(plan groupPlan) error {
	members := make([]member, plan.Count)
	orders := bufio.NewScanner(os.Stdin)
	for _, phase := range []func(*member) error{(*member).connect, (*member).fetchAndStore, (*member).keepSaving, (*member).saveOnceMore} {
		orders.Scan()
		var all errgroup.Group
		for i := range members {
			members[i].plan = &plan
			members[i].number = plan.First + i
			all.Go(func() error { return phase(&members[i]) })
		}
		if err := all.Wait(); err != nil {
			return err
		}
		var times []time.Duration
		for _, m := range members {
			times = append(times, m.saves...)
		}
		if err := json.NewEncoder(os.Stdout).Encode(times); err != nil {
			return err
		}
	}
	orders.Scan() // they stay connected while the server is measured
	return nil
}

// A member is one client: what a mount is, without FUSE.
type member struct {
	plan   *groupPlan
	number int
	root   p9.File
	saves  []time.Duration
}

func (m *member) connect() error {
	home := filepath.Join(m.plan.Homes, strconv.Itoa(m.number))
	c, err := cache.Open(context.Background(), m.plan.Addr, cache.Options{
		Options: cli9p.Options{KeyFile: home + "/key", ServerKey: m.plan.ServerKey}, Dir: home + "/cache",
	})
	if err == nil {
		m.root, err = c.Attach()
	}
	return err
}

func (m *member) fetchAndStore() error {
	want := crowdText(m.number, "fetched")
	f, err := m.open("fetched", p9.ReadOnly)
	if err != nil {
		return err
	}
	got, err := io.ReadAll(io.NewSectionReader(f, 0, int64(len(want))))
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("client %d has read other bytes", m.number)
	}
	return errors.Join(err, f.Close(), m.create("stored", crowdText(m.number, "stored")), m.create("small", nil))
}

func (m *member) keepSaving() error {
	next := time.Now().Add(rand.N(saveEvery))
	for i := range m.plan.Saves {
		data := smallText(m.number, i)
		time.Sleep(time.Until(next))
		if err := m.save(data); err != nil {
			return err
		}
		// From when it was due, so that a slow save also counts against those that it holds up.
		m.saves = append(m.saves, time.Since(next))
		next = next.Add(saveEvery)
	}
	return nil
}

func (m *member) saveOnceMore() error { return m.save(smallText(m.number, m.plan.Saves)) }

func (m *member) save(data []byte) error {
	f, err := m.open("small", p9.WriteOnly)
	if err != nil {
		return err
	}
	return writeAndClose(f, data)
}

func (m *member) open(name string, flags p9.OpenFlags) (p9.File, error) {
	_, f, err := m.root.Walk([]string{name})
	if err == nil {
		_, _, err = f.Open(flags)
	}
	return f, err
}

func (m *member) create(name string, data []byte) error {
	f, _, _, err := m.root.Create(name, p9.WriteOnly, 0o644, p9.NoUID, p9.NoGID)
	if err != nil {
		return err
	}
	return writeAndClose(f, data)
}

// writeAndClose returns when the server has the data on its disk.
func writeAndClose(f p9.File, data []byte) error {
	_, err := f.WriteAt(data, 0)
	return errors.Join(err, f.FSync(), f.Close())
}

func crowdText(client int, name string) []byte { return madeUpWords(fmt.Sprint(client, name), 256<<10) }

func smallText(client, version int) []byte {
	return madeUpWords(fmt.Sprint(client, "v", version), 4<<10)
}

// madeUpWords returns n bytes that compress like text, and share no chunk with those of another seed.
func madeUpWords(seed string, n int) (text []byte) {
	r := rand.New(rand.NewPCG(xxhash.Sum64String(seed), 0))
	for len(text) < n {
		word := r.Uint64N(1 << r.UintN(12))
		text = append(strconv.AppendUint(text, word*2654435761%1e9, 36), ' ')
	}
	return text[:n]
}
