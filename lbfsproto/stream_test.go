package lbfsproto

// testdata/v1.stream is what a link of revision 1 sent. Every later release
// must read it, so it is never to be made again.

import (
	"bytes"
	"io"
	"os"
	"reflect"
	"testing"
)

// v1Messages went out with each codec in turn, and after them an ack for no bytes.
var v1Messages = []Arrival{
	{Tag: 1, Lane: Urgent, Message: &Tread{Fid: 1, Offset: 3, Count: 1 << 20}},
	{Tag: 2, Lane: Bulk, Message: &Twrite{Fid: 1, Offset: 1 << 40, Data: bytes.Repeat([]byte("in one lz4 block, "), 100)}},
	{Tag: 3, Lane: Ahead, Message: &Rread{Data: bytes.Repeat([]byte("in the zstd stream, "), 100)}},
	{Tag: 4, Lane: Urgent, Message: &Rwrite{Count: 5}},
	{Tag: 5, Lane: Bulk, Message: &Rread{Data: []byte("in the zstd stream, in the zstd stream, from its history")}},
}

func TestAStreamOfRevision1IsRead(t *testing.T) {
	stream, err := os.ReadFile("testdata/v1.stream")
	if err != nil {
		t.Fatal(err)
	}
	l := extendedLink(t, struct {
		io.ReadCloser
		io.Writer
	}{io.NopCloser(bytes.NewReader(stream)), io.Discard}, CompressAuto, LinkOptions{})
	for _, want := range v1Messages {
		got, err := l.Receive()
		if got.Size = 0; err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v (%v), want %+v", got, err, want)
		}
	}
	if _, err := l.Receive(); err != io.EOF { //nolint:errorlint // nothing else may be wrong
		t.Error(err)
	}
}
