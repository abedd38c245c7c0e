package srv_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hugelgupf/p9/linux"

	. "github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/srv"
)

// A transcript is lines of these kinds:
//
//	TAG Tname FIELD...   sends a request; the fields are JSON, in the protocol's order
//	TAG Rname FIELD...   expects the next reply; missing fields are not compared
//	quiet                expects no reply within a second
//	gate                 lets one read of the file "gate" finish
//	hangup               expects the connection to close
//	grant JSON, limits JSON   configure the server, before the first request
func TestTranscripts(t *testing.T) {
	files, _ := filepath.Glob("testdata/*.9p")
	if len(files) == 0 {
		t.Fatal("no transcripts")
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, version := range []string{PlainVersion, Terms{Revision: Revision}.String()} {
			if version == PlainVersion || !strings.Contains(string(text), " Tversion") {
				t.Run(filepath.Base(file)+"/"+version, func(t *testing.T) {
					synctest.Test(t, func(t *testing.T) { replay(t, string(text), version) })
				})
			}
		}
	}
}

func replay(t *testing.T, text, version string) {
	var (
		fs     = newMemFS()
		grant  srv.Grant
		limits srv.Limits
		c      *rawClient
	)
	for i, line := range strings.Split(text, "\n") {
		word, rest, _ := strings.Cut(line, " ")
		var err error
		switch word {
		case "", "#":
		case "grant":
			err = json.Unmarshal([]byte(rest), &grant)
		case "limits":
			err = json.Unmarshal([]byte(rest), &limits)
		case "gate":
			fs.gate <- struct{}{}
		case "quiet", "hangup":
			if a, ok := c.within(time.Second); ok || (word == "hangup") != (c.Err() != nil) {
				t.Fatalf("line %d: %s: got %#v, link error %v", i+1, line, a.Message, c.Err())
			}
		default:
			if c == nil {
				c = pipeTo(t, startServer(t, fs, srv.Options{Limits: limits}), func(c net.Conn) io.ReadWriteCloser {
					return authorizing{c, func(context.Context) (srv.Grant, error) { return grant, nil }}
				})
				if strings.Contains(text, " Tversion") {
					go c.listen()
				} else {
					c.negotiate(version)
				}
			}
			err = c.play(line)
		}
		if err != nil {
			t.Fatalf("line %d: %s: %v", i+1, line, err)
		}
	}
	if a, ok := c.within(time.Second); ok {
		t.Errorf("a further reply: %s", Format(a.Message))
	}
}

func (c *rawClient) play(line string) error {
	var tag Tag
	var name string
	fields := strings.NewReader(line)
	if _, err := fmt.Fscan(fields, &tag, &name); err != nil {
		return err
	}
	if name[0] == 'T' {
		m, _, err := parseFields(requestTypes[name], fields)
		if err == nil {
			c.send(Urgent, tag, m)
		}
		return err
	}
	a, ok := c.within(time.Second)
	if !ok {
		return fmt.Errorf("no reply (link error %v)", c.Err()) //nolint:errorlint // it may be nil
	}
	got := reflect.ValueOf(a.Message).Elem()
	same := a.Tag == tag && got.Type().Name() == name
	if same {
		want, n, err := parseFields(got.Type(), fields)
		if err != nil {
			return err
		}
		for i := range n {
			same = same && fmt.Sprintf("%+v", got.Field(i)) == fmt.Sprintf("%+v", reflect.ValueOf(want).Elem().Field(i))
		}
	}
	if !same {
		return fmt.Errorf("got %d %s: %+v", a.Tag, got.Type().Name(), got)
	}
	return nil
}

// parseFields returns a message and how many of its fields were given.
func parseFields(typ reflect.Type, text io.Reader) (m Message, n int, err error) {
	v, values := reflect.New(typ), json.NewDecoder(text)
	for ; values.More() && err == nil; n++ {
		var s string
		switch field := v.Elem().Field(n).Addr().Interface().(type) {
		case *[]byte:
			err = values.Decode(&s)
			*field = []byte(s)
		case *linux.Errno:
			err = values.Decode(&s)
			*field = errnoNames[s]
		default:
			err = values.Decode(field)
		}
	}
	return v.Interface().(Message), n, err
}

var errnoNames = map[string]linux.Errno{
	"E2BIG": linux.E2BIG, "EAGAIN": linux.EAGAIN, "EBADF": linux.EBADF, "EBUSY": linux.EBUSY, "EDQUOT": linux.EDQUOT,
	"EINTR": linux.EINTR, "EINVAL": linux.EINVAL, "EIO": linux.EIO, "ELOOP": linux.ELOOP, "EMFILE": linux.EMFILE,
	"ENOBUFS": linux.ENOBUFS, "ENODATA": linux.ENODATA, "ENOENT": linux.ENOENT, "ENOSPC": linux.ENOSPC,
	"ENOTDIR": linux.ENOTDIR, "EPROTO": linux.EPROTO, "EROFS": linux.EROFS, "ESTALE": linux.ESTALE,
}

var requestTypes = func() map[string]reflect.Type {
	types := map[string]reflect.Type{}
	for _, m := range []any{
		Tversion{}, Tauth{}, Tattach{}, Tflush{}, Twalk{}, Tclunk{}, Tlopen{}, Tread{}, Twrite{}, Tfsync{},
		Tlock{}, Tgetlock{}, Tstatfs{}, Treadlink{}, Tgetattr{}, Tsetattr{}, Txattrwalk{}, Txattrcreate{},
		Tlcreate{}, Tsymlink{}, Tmknod{}, Trename{}, Treaddir{}, Tlink{}, Tmkdir{}, Trenameat{}, Tunlinkat{}, Tremove{},
		Topen{}, Tcreate{}, Tstat{},
	} {
		types[reflect.TypeOf(m).Name()] = reflect.TypeOf(m)
	}
	return types
}()
