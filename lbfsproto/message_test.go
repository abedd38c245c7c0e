package lbfsproto

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
)

func wireBytes(t testing.TB, tag Tag, m Message, packed bool) []byte {
	t.Helper()
	p, err := encode(tag, m, packed, MaxMSize)
	if err != nil {
		t.Fatal(err)
	}
	return slices.Concat(p.head, p.data)
}

func withoutSize(b []byte, packed bool) []byte {
	if _, n := binary.Uvarint(b); packed {
		return b[n:]
	}
	return b[sizeField:]
}

// fill gives every field below v a value that the wire can carry.
func fill(r *rand.Rand, v reflect.Value) {
	switch v.Kind() {
	case reflect.Struct:
		for _, f := range v.Fields() {
			fill(r, f)
		}
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 3, 3))
		for i := range v.Len() {
			fill(r, v.Index(i))
		}
	case reflect.String:
		v.SetString(strings.Repeat("\xff/", r.IntN(100)))
	case reflect.Bool:
		v.SetBool(r.IntN(2) == 0)
	case reflect.Int, reflect.Int32, reflect.Int64:
		v.SetInt(int64(r.IntN(4)))
	default:
		n := []uint64{0, 1 << r.IntN(32), 1<<64 - 1, r.Uint64() >> r.IntN(64)}[r.IntN(4)]
		if v.Kind() == reflect.Uintptr {
			n = uint64(uint32(n))
		}
		v.SetUint(n)
	}
}

func sampleMessages(r *rand.Rand) (all []Message) {
	for kind := range 256 {
		if m := newMessage(uint8(kind)); m != nil {
			fill(r, reflect.ValueOf(m).Elem())
			all = append(all, m)
		}
	}
	return all
}

func TestEveryMessageComesBack(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for round := range 100 {
		for _, m := range sampleMessages(r) {
			packed, tag := round%2 == 0, Tag(r.Uint32())
			a, err := decode(withoutSize(wireBytes(t, tag, m, packed), packed), packed)
			if err != nil || a.Tag != tag || !reflect.DeepEqual(a.Message, m) {
				t.Fatalf("packed %v: %#v came back as %#v, tag %d for %d: %v, %v", packed, m, a.Message, a.Tag, tag, err, a.Err)
			}
		}
	}
}

func TestMessagesHaveTheDocumentedBytes(t *testing.T) {
	for _, c := range []struct {
		m             Message
		plain, packed string
	}{
		{&Twrite{Fid: 2, Offset: 5, Data: []byte("hi")}, "19000000 76 0100 02000000 0500000000000000 02000000 6869", "05 0b 02 05 6869"},
		{&Tread{Fid: 2, Offset: 5, Count: 65536}, "17000000 74 0100 02000000 0500000000000000 00000100", "04 09 02 05 10"},
		{&Rread{Data: []byte("hi")}, "0d000000 75 0100 02000000 6869", "03 0a 6869"},
		{&Rlerror{Errno: linux.ENOENT}, "0b000000 07 0100 02000000", "02 0f 02"},
		{&Twalk{NewFid: 1, Names: []string{"a"}}, "14000000 6e 0100 00000000 01000000 0100 0100 61", "07 08 6e 00 01 01 01 61"},
		{&Tattach{Afid: NoFid, UID: 7}, "17000000 68 0100 00000000 ffffffff 0000 0000 07000000", "07 08 68 00 00 00 00 08"},
	} {
		for packed, want := range map[bool]string{false: c.plain, true: c.packed} {
			if got := hex.EncodeToString(wireBytes(t, 1, c.m, packed)); got != strings.ReplaceAll(want, " ", "") {
				t.Errorf("%s is %s, want %s", Format(c.m), got, want)
			}
		}
	}
}

func TestFsyncOfAnOldClientHasNoFlag(t *testing.T) {
	if a, _ := decode([]byte{50, 1, 0, 9, 0, 0, 0}, false); !reflect.DeepEqual(a.Message, &Tfsync{Fid: 9}) {
		t.Errorf("got %v, %v", a.Message, a.Err)
	}
}

func TestWhatCannotBeSentIsRefused(t *testing.T) {
	for want, m := range map[linux.Errno]Message{
		linux.EMSGSIZE: &Twrite{Data: make([]byte, MinMSize)},
		linux.EINVAL:   &Twalk{Names: make([]string, MaxWalk+1)},
	} {
		if _, err := encode(0, m, false, MinMSize); Errno(err) != want {
			t.Errorf("%s: got %v, want %v", nameOf(m), err, want)
		}
	}
}

func FuzzDecodedMessageIsStable(f *testing.F) {
	for _, m := range sampleMessages(rand.New(rand.NewPCG(3, 4))) {
		f.Add(withoutSize(wireBytes(f, 1, m, true), true), true)
		f.Add(withoutSize(wireBytes(f, 1, m, false), false), false)
	}
	f.Fuzz(func(t *testing.T, b []byte, packed bool) {
		a, err := decode(b, packed)
		if err != nil || a.Err != nil || len(b) > MaxMSize/2 {
			return
		}
		once := wireBytes(t, a.Tag, a.Message, packed)
		again, err := decode(withoutSize(once, packed), packed)
		if err != nil || again.Err != nil || !bytes.Equal(once, wireBytes(t, again.Tag, again.Message, packed)) {
			t.Fatalf("%s did not come back: %v, %v", Format(a.Message), err, again.Err)
		}
	})
}

func TestFormatIsOneShortLine(t *testing.T) {
	for want, m := range map[string]Message{
		`Twalk Fid=1 NewFid=2 Names=["a\n"]`:                  &Twalk{1, 2, []string{"a\n"}},
		`Rwalk QIDs=[(80 0 7)]`:                               &Rwalk{[]p9.QID{{Type: p9.TypeDir, Path: 7}}},
		`Rread Data="` + strings.Repeat("x", 48) + `"...(99)`: &Rread{bytes.Repeat([]byte("x"), 99)},
	} {
		if got := Format(m); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestErrnosAreExact(t *testing.T) {
	for err, want := range map[error]linux.Errno{
		nil:                                   0,
		&fs.PathError{Err: syscall.ENOTEMPTY}: linux.ENOTEMPTY,
		fmt.Errorf("x: %w", syscall.EPERM):    linux.EPERM,
		errors.Join(context.Canceled, linux.ENOSPC): linux.ENOSPC,
		fmt.Errorf("x: %w", context.Canceled):       linux.EINTR,
		context.DeadlineExceeded:                    linux.ETIMEDOUT,
		fs.ErrNotExist:                              linux.ENOENT,
		linux.Errno(0):                              linux.EIO,
		errors.New("other"):                         linux.EIO,
	} {
		if got := Errno(err); got != want {
			t.Errorf("Errno(%v) = %d, want %d", err, got, want)
		}
	}
}

func TestOffersAreSettled(t *testing.T) {
	for _, c := range []struct{ offer, server, want string }{
		{"9P2000.L.lbfs1", "auto", "9P2000.L.lbfs1"},
		{"9P2000.L.lbfs1", "lz4", "9P2000.L.lbfs1,compress=lz4"},
		{"9P2000.L.lbfs1,compress=zstd", "auto", "9P2000.L.lbfs1,compress=zstd"},
		{"9P2000.L.lbfs1,compress=zstd", "lz4", "9P2000.L.lbfs1,compress=zstd"},
		{"9P2000.L.lbfs1,compress=zstd", "none", "9P2000.L.lbfs1,compress=none"},
		{"9P2000.L.lbfs1,compress=none", "ZSTD", "9P2000.L.lbfs1,compress=none"},
		{"9P2000.L.lbfs99,new,compress=future", "auto", "9P2000.L.lbfs2"},
		{"9P2000.L.Google.7", "auto", ""},
		{"9P2000.L.lbfs0", "auto", ""},
		{"1", "auto", ""},
	} {
		var server Compression
		if err := server.Set(c.server); err != nil {
			t.Fatal(err)
		}
		got := ""
		if terms, ok := ParseTerms(c.offer); ok {
			got = terms.Settle(server).String()
		}
		if got != c.want {
			t.Errorf("%s to a server with %s: got %q, want %q", c.offer, server, got, c.want)
		}
	}
}
