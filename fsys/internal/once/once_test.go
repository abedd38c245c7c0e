//go:build linux

package once

import (
	"encoding/hex"
	"errors"
	"log/slog"
	"os"
	"testing"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func open(t *testing.T, dir string) *Log {
	l, err := Open(dir, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return l
}

func change(t *testing.T, l *Log, id record.ClientID, o record.Once) error {
	turn, err := l.Begin(t.Context(), id, o)
	if err == nil {
		turn.Note(Outcome{Phase: Done})
		turn.End()
	}
	return err
}

// A server must be able to read what the release before it left.
func TestTheFormatOfALineIsFixed(t *testing.T) {
	const want = "01000000000000000000000000000000" + "0300000000000000" + "0200000000000000" + "0400000000000000" +
		"02" + "0500000000000000" + "0600000000000000" + "0700000000000000" + "0800000000000000" + "dbaeb229"
	l := line{Key{record.ClientID{1}, 3}, 2, 4, Outcome{Done, 5, 6, 7, 8}}
	if got := hex.EncodeToString(l.append(nil)); got != want || Begun != 1 || Undone != 3 || gone != 4 {
		t.Error(got)
	}
	if got := MarkOf(record.ID{Ino: 1, Gen: 2}); got != 0xf39bd58443ed79b1 {
		t.Errorf("%#x", got)
	}
}

func TestDamageCostsOnlyTheLineThatItHits(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir)
	for seq := range uint64(3) {
		_ = change(t, l, record.ClientID{}, record.Once{Seq: seq + 1}) // checked below
	}
	if _, err := l.fd.WriteAt([]byte("damage"), int64(lineSize+30)); err != nil {
		t.Fatal(err)
	}
	if l = open(t, dir); !l.IsDone(Key{Seq: 1}) || l.IsDone(Key{Seq: 2}) || !l.IsDone(Key{Seq: 3}) {
		t.Error(l.clients[record.ClientID{}])
	}
}

func TestCompactionKeepsWhatMayBeRepeated(t *testing.T) {
	dir, idle, busy := t.TempDir(), record.ClientID{1}, record.ClientID{2}
	l := open(t, dir)
	err := change(t, l, idle, record.Once{Seq: 7, Floor: 7})
	for seq := uint64(1); seq <= 3*slack; seq++ {
		err = errors.Join(err, change(t, l, busy, record.Once{Seq: seq, Floor: seq}))
	}
	if info, _ := os.Stat(l.path); err != nil || info.Size() > int64(lineSize*(slack+10)) {
		t.Error(err, info.Size())
	}
	if l = open(t, dir); !l.IsDone(Key{idle, 7}) || !l.IsDone(Key{busy, 3 * slack}) || !errors.Is(change(t, l, busy, record.Once{Seq: 5}), linux.EALREADY) {
		t.Error("something was forgotten")
	}
	if l.Forget(idle); open(t, dir).IsDone(Key{idle, 7}) {
		t.Error("a client that left is remembered")
	}
}

func TestMemoryIsBounded(t *testing.T) {
	l := open(t, t.TempDir())
	for id := range byte(5) {
		for seq := uint64(1); seq <= maxPerClient; seq++ {
			l.apply(line{Key: Key{record.ClientID{id}, seq}, Time: 1<<33 + int64(id), Outcome: Outcome{Phase: Done}})
		}
	}
	if err := change(t, l, record.ClientID{4}, record.Once{Seq: maxPerClient + 1}); !errors.Is(err, linux.ENOBUFS) {
		t.Error(err)
	}
	if l.rewrite(); l.lines != maxChanges || l.IsDone(Key{record.ClientID{0}, 1}) || !l.IsDone(Key{record.ClientID{1}, 1}) {
		t.Error(l.lines, "lines")
	}
	if err := change(t, l, record.ClientID{4}, record.Once{Seq: maxPerClient + 1, Floor: 2}); err != nil {
		t.Error("a higher floor made no room:", err)
	}
}
