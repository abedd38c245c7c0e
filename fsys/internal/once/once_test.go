//go:build linux

package once

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"log/slog"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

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
func TestALogOfFormat1IsConverted(t *testing.T) {
	const line = "01000000000000000000000000000000" + "0300000000000000" + "0200000000000000" + "0400000000000000" +
		"02" + "0500000000000000" + "0600000000000000" + "0700000000000000" + "0800000000000000" + "dbaeb229"
	text, _ := hex.DecodeString(line)
	binary.LittleEndian.PutUint64(text[32:], uint64(time.Now().Unix()))
	binary.LittleEndian.PutUint32(text[73:], crc32.ChecksumIEEE(text[:73]))
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/log", slices.Concat(make([]byte, len(text)), text, text[:9]), 0o600); err != nil {
		t.Fatal(err)
	}
	for range 2 {
		turn, err := open(t, dir).Begin(t.Context(), record.ClientID{1}, record.Once{Seq: 3})
		if err != nil || !reflect.DeepEqual(turn.Outcome, Outcome{Phase: Done, File: 5, Before: 6, After: 7, Conflict: 8}) {
			t.Fatalf("%+v, %v", turn, err)
		}
		if _, err := os.Stat(dir + "/log"); err == nil {
			t.Error("the old log is still there")
		}
	}
	if got := MarkOf(record.ID{Ino: 1, Gen: 2}); got != 0xf39bd58443ed79b1 || Begun != 1 || Undone != 3 || gone != 4 || Fenced != 5 {
		t.Errorf("%#x", got)
	}
}

func TestDamageCostsOnlyTheEntryThatItHits(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir)
	for seq := range uint64(3) {
		_ = change(t, l, record.ClientID{}, record.Once{Seq: seq + 1}) // checked below
	}
	fd, _ := l.files.current()
	if _, err := fd.WriteAt([]byte("damage"), int64(headSize+frameSize+commonSize+outcomeSize+8)); err != nil {
		t.Fatal(err)
	}
	l = open(t, dir)
	if !l.IsDone(Key{Seq: 1}) || l.IsDone(Key{Seq: 2}) || !l.IsDone(Key{Seq: 3}) {
		t.Error(l.clients[record.ClientID{}])
	}
}

func TestAPlanStaysUntilItsOutcome(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir)
	turn, err := l.Begin(t.Context(), record.ClientID{1}, record.Once{Seq: 1})
	if err != nil {
		t.Fatal(err)
	}
	err = errors.Join(turn.Plan([]byte("first")), turn.Amend([]byte("a")), turn.Plan([]byte("second")), turn.Amend([]byte("b")))
	for seq := uint64(2); seq < manyChanges; seq++ {
		err = errors.Join(err, change(t, l, record.ClientID{1}, record.Once{Seq: seq, Floor: seq}))
	}
	l = open(t, dir)
	if plans := l.Plans(); err != nil || len(plans) != 1 || string(bytes.Join(plans[turn.Key], []byte("+"))) != "second+b" {
		t.Fatalf("%v, %v", plans, err)
	}
	l.Settle(turn.Key, Outcome{Phase: Done})
	if plans := open(t, dir).Plans(); len(plans) != 0 {
		t.Errorf("%v", plans)
	}
}

// manyChanges fill a file several times.
const manyChanges = 12_000

func TestCompactionKeepsWhatMayBeRepeated(t *testing.T) {
	dir, idle, busy := t.TempDir(), record.ClientID{1}, record.ClientID{2}
	l := open(t, dir)
	err := change(t, l, idle, record.Once{Seq: 7, Floor: 7})
	for seq := uint64(1); seq <= manyChanges; seq++ {
		err = errors.Join(err, change(t, l, busy, record.Once{Seq: seq, Floor: seq}))
	}
	for _, fd := range l.files.fds {
		if size, _, _ := fd.Usage(); err != nil || size != minSize {
			t.Error(err, size)
		}
	}
	l = open(t, dir)
	if !l.IsDone(Key{idle, 7}) || !l.IsDone(Key{busy, manyChanges}) || !errors.Is(change(t, l, busy, record.Once{Seq: 5}), linux.EALREADY) {
		t.Error("something was forgotten")
	}
	l.Forget(idle)
	if open(t, dir).IsDone(Key{idle, 7}) {
		t.Error("a client that left is remembered")
	}
}

func TestMemoryIsBounded(t *testing.T) {
	l := open(t, t.TempDir())
	const changes = 8
	reply := make([]byte, maxPerClient/changes)
	for id := range byte(5) {
		for seq := uint64(1); seq <= changes; seq++ {
			l.apply(&entry{kind: kindOutcome, Key: Key{record.ClientID{id}, seq}, time: 1<<33 + int64(id), outcome: Outcome{Phase: Done, Reply: reply}})
		}
	}
	if err := change(t, l, record.ClientID{4}, record.Once{Seq: changes + 1}); !errors.Is(err, linux.ENOBUFS) {
		t.Error(err)
	}
	if live := l.live(); len(live) != 4*changes || l.IsDone(Key{record.ClientID{0}, 1}) || !l.IsDone(Key{record.ClientID{1}, 1}) {
		t.Error(len(live), "entries")
	}
	if err := change(t, l, record.ClientID{4}, record.Once{Seq: changes + 1, Floor: changes}); err != nil {
		t.Error("a higher floor made no room:", err)
	}
}
