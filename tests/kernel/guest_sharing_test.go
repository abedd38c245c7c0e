//go:build linux

package kernel

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func appendIsNotDoubled(t *testing.T, m mounted) {
	want := ""
	for _, access := range []int{os.O_WRONLY, os.O_RDWR, os.O_WRONLY} {
		f := open(t, "log", access|os.O_CREATE|os.O_APPEND, 0o644)
		for _, line := range []string{"one\n", "one\n", strings.Repeat("long", 1500), "two\n"} {
			write(t, f, line)
			check(t, f.Sync())
			want += line
			contains(t, "log", want) // which puts the page in the cache
		}
		check(t, f.Close())
	}
	contains(t, m.other+"/log", want)

	older := open(t, "two", os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o644)
	newer := open(t, "two", os.O_RDWR|os.O_APPEND, 0)
	write(t, newer, "newer\n")
	check(t, errors.Join(newer.Sync(), newer.Close()))
	write(t, older, "older\n")
	check(t, older.Sync())
	contains(t, m.other+"/two", "newer\nolder\n")
}

// The pages of one descriptor may be written back through the fid of another.
func appendBesideAWriter(t *testing.T, m mounted) {
	for name, access := range map[string]int{"write-only": os.O_WRONLY, "read-write": os.O_RDWR} {
		writer := open(t, name, os.O_CREATE|os.O_RDWR, 0o644)
		write(t, writer, "first\n")
		check(t, writer.Sync())
		appender := open(t, name, access|os.O_APPEND, 0)
		write(t, writer, "second\n")
		write(t, appender, "third\n")
		_, err := writer.WriteAt([]byte("F"), 0)
		check(t, errors.Join(err, writer.Sync()))
		write(t, appender, "fourth\n")
		check(t, errors.Join(appender.Sync(), appender.Close(), writer.Close()))
		contains(t, m.other+"/"+name, "First\nsecond\nthird\nfourth\n")
	}
}

func appendsOfTwoClients(t *testing.T, m mounted) {
	if m.cache != "default" {
		t.Skip("a caching kernel appends at the end that it knows")
	}
	for name, access := range map[string]int{"write-only": os.O_WRONLY, "read-write": os.O_RDWR} {
		a := open(t, name, access|os.O_CREATE|os.O_APPEND, 0o644)
		b := open(t, m.other+"/"+name, access|os.O_APPEND, 0)
		for range 5 {
			write(t, a, "a")
			write(t, b, "b")
		}
		check(t, errors.Join(a.Sync(), b.Sync()))
		equal(t, name, string(slices.Sorted(slices.Values(rig.ReadFile(t, name)))), "aaaaabbbbb")
	}
}

func locksOfTwoClients(t *testing.T, m mounted) {
	a := open(t, "f", os.O_CREATE|os.O_RDWR, 0o644)
	b := open(t, m.other+"/f", os.O_RDWR, 0)
	set := func(f *os.File, cmd int, kind int16, start, length int64) error {
		return unix.FcntlFlock(f.Fd(), cmd, &unix.Flock_t{Type: kind, Start: start, Len: length})
	}
	check(t, set(a, unix.F_SETLK, unix.F_WRLCK, 10, 10))
	fails(t, "an overlapping lock", set(b, unix.F_SETLK, unix.F_RDLCK, 15, 10), unix.EAGAIN)
	check(t, set(b, unix.F_SETLK, unix.F_WRLCK, 20, 10))
	found := unix.Flock_t{Type: unix.F_WRLCK, Len: 20}
	check(t, unix.FcntlFlock(b.Fd(), unix.F_GETLK, &found))
	equal(t, "F_GETLK", found, unix.Flock_t{Type: unix.F_WRLCK, Start: 10, Len: 10})

	check(t, errors.Join(set(a, unix.F_SETLK, unix.F_RDLCK, 10, 10), set(b, unix.F_SETLK, unix.F_RDLCK, 10, 5)))
	check(t, a.Close())
	check(t, set(b, unix.F_SETLK, unix.F_WRLCK, 0, 0))
	fails(t, "flock", unix.Flock(int(open(t, "f", os.O_RDONLY, 0).Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN)
}
