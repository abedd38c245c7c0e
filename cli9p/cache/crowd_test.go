//go:build linux

package cache_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys"
)

// version returns contents whose first byte says what the rest are.
func version(n byte) []byte {
	data := make([]byte, []int{300, 40_000, 200_000, 1_500_000}[n%4]+int(n))
	_, _ = rand.NewChaCha8([32]byte{n}).Read(data)
	data[0] = n
	return data
}

func (c *client) with(name string, flags p9.OpenFlags, use func(p9.File) error) error {
	_, f, err := c.root.Walk([]string{name})
	if err == nil {
		_, _, err = f.Open(flags)
	}
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

func writing(data []byte) func(p9.File) error {
	return func(f p9.File) error {
		_, err := f.WriteAt(data, 0)
		return err
	}
}

func (c *client) saveByRename(tmp string, data []byte) error {
	f, _, _, err := c.root.Create(tmp, p9.WriteOnly, 0o644, 0, 0)
	if err != nil {
		return err
	}
	return errors.Join(writing(data)(f), f.Close(), c.root.RenameAt(tmp, c.root, "f"))
}

func readsOneVersion(f p9.File) error {
	var got bytes.Buffer
	if _, err := io.Copy(&got, io.NewSectionReader(f, 0, 1<<30)); err != nil {
		return err
	} else if data := got.Bytes(); len(data) == 0 || !bytes.Equal(data, version(data[0])) {
		return fmt.Errorf("read %d bytes that are no version", len(data))
	}
	return nil
}

// Two clients save one file and append to another, and a third with a tiny cache reads, while links are cut.
func TestACrowdOnBadLinksMixesNoVersionsAndAppendsOnce(t *testing.T) {
	s := newSite(t, fsys.Options{})
	s.put("f", string(version(0)))
	s.put("log", "")
	var clients []*client
	for _, size := range []int64{0, 0, 1 << 20} {
		c := &client{link: newLink(t, s.addr), t: t, dir: t.TempDir(), size: size, timeout: time.Minute}
		c.start()
		clients = append(clients, c)
	}
	const rounds = 20
	var writers, others sync.WaitGroup
	var lines []string
	for i, c := range clients[:2] {
		writers.Go(func() {
			rng := rand.New(rand.NewPCG(1, uint64(i)))
			for range rounds {
				var err error
				if data := version(byte(rng.Int())); rng.IntN(2) == 0 {
					err = c.with("f", p9.WriteOnly|oTrunc, writing(data))
				} else {
					err = c.saveByRename(fmt.Sprint("tmp", i), data)
				}
				if err != nil && !errors.Is(err, linux.ESTALE) {
					t.Errorf("saving: %v", err)
				}
			}
		})
		for round := range rounds {
			line := fmt.Sprintf("%d.%d", i, round)
			lines = append(lines, line)
			writers.Go(func() {
				time.Sleep(time.Duration(round) * 30 * time.Millisecond)
				if err := c.with("log", p9.WriteOnly|oAppend, writing([]byte(line+"\n"))); err != nil {
					t.Errorf("appending: %v", err)
				}
			})
		}
	}
	done := make(chan struct{})
	repeat := func(pause time.Duration, f func()) {
		others.Go(func() {
			for {
				select {
				case <-done:
					return
				case <-time.After(pause):
					f()
				}
			}
		})
	}
	for range 2 {
		repeat(time.Millisecond, func() {
			// A version that is gone from the server and the cache is an error, and no mix.
			if err := clients[2].with("f", p9.ReadOnly, readsOneVersion); err != nil && !errors.Is(err, linux.ESTALE) {
				t.Errorf("reading: %v", err)
			}
		})
	}
	rng := rand.New(rand.NewPCG(2, 2))
	repeat(150*time.Millisecond, func() {
		c := clients[rng.IntN(len(clients))]
		c.setDown(true)
		c.setDown(false)
	})
	writers.Wait()
	close(done)
	others.Wait()
	for _, c := range clients {
		must(t, c.with("f", p9.ReadOnly, readsOneVersion))
		if got := strings.Fields(c.read("log")); !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(lines))) {
			t.Errorf("the log has %v", got)
		}
		if want := s.get("f"); c.read("f") != want[:min(len(want), 1<<10)] {
			t.Error("a client is left with an old version")
		}
	}
}
