package dial

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/keys"
	"github.com/lbfs9p/lbfs/srv"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantFailure(t *testing.T, err error, permanent bool, words ...string) {
	t.Helper()
	if err == nil || Permanent(err) != permanent {
		t.Fatalf("got %v; want an error with Permanent = %v", err, permanent)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%q is not one line with %q", err, word)
		}
	}
}

func wantEcho(t *testing.T, conn io.ReadWriter) {
	t.Helper()
	_, err := io.WriteString(conn, "ping")
	check(t, err)
	if back, err := io.ReadAll(io.LimitReader(conn, 4)); string(back) != "ping" {
		t.Fatalf("the echo is %q, %v", back, err)
	}
}

func acceptEach(t *testing.T, l net.Listener, serve func(net.Conn)) {
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				serve(conn)
			}()
		}
	}()
}

func newKey(t *testing.T) (file, public string) {
	key := keys.Generate()
	file = filepath.Join(t.TempDir(), "key")
	check(t, key.Save(file))
	return file, key.Public().String()
}

// tlsEcho is a TLS listener that echoes what admitted clients send.
type tlsEcho struct {
	addr, public, authorized string
	grants                   chan srv.Grant
}

func newTLSEcho(t *testing.T, authorized string) *tlsEcho {
	file, public := newKey(t)
	e := &tlsEcho{public: public, authorized: file + ".authorized", grants: make(chan srv.Grant, 16)}
	e.authorize(t, authorized)
	l, err := srv.Listen("tls!127.0.0.1!0", srv.ListenOptions{KeyFile: file, AuthorizedKeys: e.authorized})
	check(t, err)
	e.addr = l.Addr().String()
	acceptEach(t, l, func(conn net.Conn) {
		if _, err := conn.Read(make([]byte, 1)); err == nil {
			t.Error("the connection could be read before Authorize")
		}
		grant, err := conn.(interface {
			Authorize(context.Context) (srv.Grant, error)
		}).Authorize(context.Background())
		if err == nil {
			e.grants <- grant
			_, _ = io.Copy(conn, conn)
		}
	})
	return e
}

func (e *tlsEcho) authorize(t *testing.T, text string) {
	check(t, os.WriteFile(e.authorized+".new", []byte(text), 0o600))
	check(t, os.Rename(e.authorized+".new", e.authorized))
}

func (e *tlsEcho) connect(t *testing.T, keyFile string) io.ReadWriteCloser {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	conn, err := Dial(ctx, e.addr, Options{KeyFile: keyFile, ServerKey: e.public})
	cancel() // which must not harm the connection
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	wantEcho(t, conn)
	return conn
}

func TestTLSGrantsWhatTheKeysLineSays(t *testing.T) {
	file, public := newKey(t)
	e := newTLSEcho(t, public+" name=ci subtree=/a/b read-only")
	e.connect(t, file)
	if got, want := <-e.grants, (srv.Grant{ID: public, Name: "ci", Subtree: "a/b", ReadOnly: true}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestTLSRefusalsSayWhatToDo(t *testing.T) {
	file, public := newKey(t)
	strangerFile, stranger := newKey(t)
	e := newTLSEcho(t, public)
	for opts, words := range map[Options][]string{
		{KeyFile: file}:                                  {"not pinned", "--server-key " + e.public},
		{KeyFile: file, ServerKey: stranger}:             {"not the pinned one", e.public},
		{KeyFile: file, ServerKey: e.public[:30]}:        {"damaged"},
		{KeyFile: file, ServerKey: "nonsense"}:           {"neither a key"},
		{KeyFile: file + "x", ServerKey: e.public}:       {"lbfs keygen"},
		{KeyFile: strangerFile, ServerKey: e.public}:     {stranger, "authorized-keys"},
		{KeyFile: e.authorized, ServerKey: e.public}:     {"not an ed25519 private key"},
		{KeyFile: strangerFile, ServerKey: e.authorized}: {"not the pinned one"},
	} {
		_, err := Dial(t.Context(), e.addr, opts)
		wantFailure(t, err, true, words...)
	}
	if len(e.grants) > 0 {
		t.Errorf("%+v was admitted", <-e.grants)
	}
}

func TestChangingAKeyClosesItsConnectionsOnly(t *testing.T) {
	for _, change := range []string{"#<key>", "<key> read-only", "<key> subtree=a", "<key> typo"} {
		t.Run(change, func(t *testing.T) {
			t.Parallel()
			file, public := newKey(t)
			otherFile, other := newKey(t)
			e := newTLSEcho(t, public+"\n"+other)
			conn, bystander := e.connect(t, file), e.connect(t, otherFile)
			e.authorize(t, strings.Replace(change, "<key>", public, 1)+"\n"+other+" name=renamed")
			check(t, conn.(net.Conn).SetReadDeadline(time.Now().Add(time.Minute)))
			if _, err := conn.Read(make([]byte, 1)); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("the connection was not closed: %v", err)
			}
			wantEcho(t, bystander)
		})
	}
}

func TestMissingKeysFileAdmitsNobodyUntilItIsBack(t *testing.T) {
	file, public := newKey(t)
	e := newTLSEcho(t, public)
	check(t, os.Remove(e.authorized))
	_, err := Dial(t.Context(), e.addr, Options{KeyFile: file, ServerKey: e.public})
	wantFailure(t, err, false, "cannot read its authorized-keys")
	e.authorize(t, public)
	e.connect(t, file)
}

func TestContextEndsAHandshakeThatGetsNoAnswer(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	acceptEach(t, l, func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 1))
		cancel()
		_, _ = io.Copy(io.Discard, conn)
	})
	file, public := newKey(t)
	_, err = Dial(ctx, "tls!"+strings.Replace(l.Addr().String(), ":", "!", 1), Options{KeyFile: file, ServerKey: public})
	wantFailure(t, err, false, "canceled")
}
