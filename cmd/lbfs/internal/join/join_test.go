//go:build linux

package join

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func script(text string) Starter { return Starter{Argv: []string{"sh", "-c", text}, BusyCode: 4} }

func TestSessionJoinsARunningServerWithoutStartingOne(t *testing.T) {
	state := filepath.Join(t.TempDir(), strings.Repeat("long", 50))
	_, err := Dial(t.Context(), state, script("echo 'lbfs: disk on fire' >&2; exit 1"))
	if err == nil || !strings.Contains(err.Error(), "disk on fire") {
		t.Fatalf("a server that fails: %v", err)
	}
	l, err := Listen(state, Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	go func() {
		if conn, err := l.Accept(); err == nil {
			_, _ = io.WriteString(conn, "9P")
			conn.Close()
		}
	}()
	conn, err := Dial(t.Context(), state, Starter{Argv: []string{"/no/such/program"}})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if got, err := io.ReadAll(conn); string(got) != "9P" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestFullDiskIsNamedThoughTheServerCannotLogIt(t *testing.T) {
	state := t.TempDir()
	if err := os.Symlink("/dev/full", filepath.Join(state, logName)); err != nil {
		t.Fatal(err)
	}
	_, err := Dial(t.Context(), state, script("echo 'lbfs: lost words' >&2; exit 1"))
	if err == nil || !strings.Contains(err.Error(), "no space left on device; set $XDG_STATE_HOME") {
		t.Errorf("got %v", err)
	}
}

func TestStarterThatFindsTheFolderBusyTriesAgain(t *testing.T) {
	state := t.TempDir()
	_, err := Dial(t.Context(), state, script("mkdir '"+state+"/once' && exit 4; echo 'lbfs: second try' >&2; exit 1"))
	if err == nil || !strings.Contains(err.Error(), "second try") {
		t.Errorf("got %v", err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := Dial(ctx, state, script("exit 4")); !errors.Is(err, ErrNoAnswer) {
		t.Errorf("busy for ever: %v", err)
	}
}

func TestServerLeavesOnlyAfterAWholeIdleTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		left := make(chan time.Time, 2)
		l := &Listener{opts: Options{Idle: time.Minute, OnIdle: func() { left <- time.Now() }}}
		l.count(0)
		time.Sleep(59 * time.Second)
		l.count(+1)
		l.count(+1)
		l.count(-1)
		time.Sleep(time.Hour)
		l.count(-1)
		if last := time.Now(); (<-left).Sub(last) != time.Minute {
			t.Error("it did not leave a minute after the last session")
		}
		if l.count(+1) {
			t.Error("a server that is leaving took a session")
		}
	})
}

func TestServerLeavesWithItsLastSessionUnlessAClientIsAwaited(t *testing.T) {
	state := t.TempDir()
	awaited, left := true, false
	l, err := Listen(state, Options{Idle: time.Hour, OnIdle: func() { left = true }, Awaits: func() bool { return awaited }})
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	for _, awaited = range []bool{true, false} {
		client, err := net.Dial("unix", filepath.Join(state, socketName))
		if err != nil {
			t.Fatal(err)
		}
		defer client.Close()
		session, err := l.Accept()
		if err != nil {
			t.Fatal(err)
		}
		session.Close()
		if left == awaited {
			t.Errorf("with a client awaited: %v, it left: %v", awaited, left)
		}
		l.Dismiss()
		if _, err := io.ReadAll(client); err != nil {
			t.Error(err)
		}
	}
}

func TestTidyKeepsTheLatestFoldersWithinBounds(t *testing.T) {
	home, dir := t.TempDir(), t.TempDir()
	plant := func(name string, n note) {
		text, _ := json.Marshal(n)
		if err := errors.Join(os.Mkdir(filepath.Join(home, name), 0o700), os.WriteFile(filepath.Join(home, name, noteName), text, 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	ago := func(hours int) time.Time { return time.Now().Add(-time.Duration(hours) * time.Hour) }
	plant("own", note{})
	plant("gone", note{Dir: []byte(dir + "/gone"), Left: ago(1)})
	plant("large", note{Dir: []byte(dir), Left: ago(2), Bytes: 1 << 30})
	plant("large-and-older", note{Dir: []byte(dir), Left: ago(3), Bytes: 1 << 30})
	plant("by-hand", note{Dir: []byte(dir + "/gone")})
	Keep(filepath.Join(home, "by-hand"))
	for i := range maxFolders - 1 {
		plant(fmt.Sprint("day", i), note{Dir: []byte(dir), Left: ago(4 + i)})
	}
	var discarded []string
	err := Tidy(filepath.Join(home, "own"), dir, func(state, _ string) error {
		discarded = append(discarded, filepath.Base(state))
		return nil
	})
	if want := []string{"gone", "large-and-older", fmt.Sprint("day", maxFolders-2)}; err != nil || !slices.Equal(discarded, want) {
		t.Errorf("discarded %q, %v; want %q", discarded, err, want)
	}
}
