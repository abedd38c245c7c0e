//go:build linux

package lease

import (
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var folder = record.ID{Ino: 1}

// leased returns a holder with a lease on a new folder.
func leased(t *testing.T) (*Holder, string) {
	dir := t.TempDir()
	m, err := New(t.TempDir(), slog.New(slog.DiscardHandler), func([]Notice) {})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	h, err := m.Join(record.ClientID{}, func() {})
	fd, err1 := host.OpenPath(dir, unix.O_PATH)
	if err := errors.Join(err, err1); err != nil || !h.GrantListing(fd, folder, "") {
		t.Fatal("no lease:", err)
	}
	fd.Close()
	return h, dir
}

func queuedFor(h *Holder) (events []record.Event) {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	h.m.drain()
	for _, q := range h.queue {
		events = append(events, q.Event)
	}
	return events
}

func TestAFailedChangeDoesNotHideTheOneThatBeatIt(t *testing.T) {
	for _, outcome := range []error{nil, unix.EEXIST} {
		h, dir := leased(t)
		hush := h.Hush()
		hush.Add(Key{Ino: 1}, Key{Ino: 1, Name: "d"})
		if err := os.Mkdir(dir+"/d", 0o700); err != nil {
			t.Fatal(err)
		}
		hush.End()
		hush.Tell(func(Key) bool { return outcome != nil })
		var want []record.Event
		if outcome != nil {
			want = []record.Event{{Kind: record.EventAttr, Ino: 1}, {Kind: record.EventEntry, Ino: 1, Name: "d"}}
		}
		got := queuedFor(h)
		slices.SortFunc(got, func(a, b record.Event) int { return strings.Compare(a.Name, b.Name) })
		if !slices.Equal(got, want) {
			t.Errorf("after %v: %v", outcome, got)
		}
	}
}

func TestTooManyEventsCallBackEverything(t *testing.T) {
	for name, flood := range map[string]func(*Manager){
		"for the holder": func(m *Manager) {
			for range 2 * maxQueued {
				m.Linked(record.ID{Ino: 2}, nil)
			}
		},
		"in the kernel": func(m *Manager) {
			m.mu.Lock()
			defer m.mu.Unlock()
			m.dispatch(-1, unix.IN_Q_OVERFLOW, "")
		},
	} {
		h, _ := leased(t)
		flood(h.m)
		events := queuedFor(h)
		if _, watches, _ := h.m.Stats(); len(events) > maxQueued+1 || events[len(events)-1].Kind != record.EventAll || watches != 0 {
			t.Errorf("%s: %d events, %d watches", name, len(events), watches)
		}
	}
}

func TestOneEventDoesForANewFileAndItsWrites(t *testing.T) {
	h, dir := leased(t)
	if err := os.WriteFile(dir+"/f", []byte("new"), 0o600); err != nil {
		t.Fatal(err)
	}
	want := []record.Event{{Kind: record.EventAttr, Ino: 1}, {Kind: record.EventEntry, Ino: 1, Name: "f", Written: true}}
	if got := queuedFor(h); !slices.Equal(got, want) {
		t.Error(got)
	}
}
