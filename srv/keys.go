package srv

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/hello"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

const (
	keysPoll   = 400 * time.Millisecond
	keysSettle = 100 * time.Millisecond
)

// A keyring follows an authorized-keys file. It reads the file for each
// handshake, and polls it while there are connections to answer for.
type keyring struct {
	file string
	log  *slog.Logger

	mu      sync.Mutex
	text    keysText                   // guarded by mu: what entries came from
	entries map[keys.Public]keys.Entry // guarded by mu
	live    map[*tlsConn]admission     // guarded by mu
	poll    *time.Timer                // guarded by mu; nil while live is empty
}

type admission struct {
	key   keys.Public
	entry keys.Entry
}

// keysText is the outcome of one reading of the file.
type keysText struct {
	data []byte
	err  error
}

func (t keysText) equal(u keysText) bool {
	return (t.err == nil) == (u.err == nil) && bytes.Equal(t.data, u.data)
}

func openKeyring(file string, log *slog.Logger) (*keyring, error) {
	r := &keyring{file: file, log: log, live: map[*tlsConn]admission{}}
	text := r.read()
	if text.err != nil {
		return nil, fmt.Errorf("reading the authorized keys: %w; put each client's key from `lbfs keygen` on a line of that file, or pass --authorized-keys", text.err)
	}
	r.adopt(text)
	return r, nil
}

func (r *keyring) read() keysText {
	data, err := os.ReadFile(r.file)
	if err != nil {
		return keysText{err: err}
	}
	return keysText{data: data}
}

// refresh waits for a changed file to hold still, so that a save in progress
// cuts nobody off. The caller holds mu.
func (r *keyring) refresh() {
	text := r.read()
	for range 5 {
		if text.equal(r.text) {
			return
		}
		time.Sleep(keysSettle)
		before := text
		if text = r.read(); text.equal(before) {
			break
		}
	}
	r.adopt(text)
}

// adopt closes the connections whose access has changed. The caller holds mu.
func (r *keyring) adopt(text keysText) {
	entries, problems := keys.ParseAuthorized(text.data)
	r.text, r.entries = text, entries
	for _, problem := range problems {
		r.log.Error("malformed line in the authorized keys", "file", r.file, "err", problem)
	}
	if text.err != nil {
		r.log.Error("admitting nobody until the authorized keys can be read", "err", text.err)
	} else {
		r.log.Info("read the authorized keys", "file", r.file, "keys", len(entries))
	}
	for conn, was := range r.live {
		if now, ok := entries[was.key]; !ok || !now.SameAccess(was.entry) {
			r.log.Info("closing a connection whose key was removed or changed", "key", was.key.String(), "name", was.entry.Name)
			conn.admitted.Store(false)
			conn.Conn.Close()
			delete(r.live, conn)
		}
	}
}

func (r *keyring) admit(conn *tlsConn, key keys.Public) (keys.Entry, *hello.Refusal) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.refresh()
	if r.text.err != nil {
		return keys.Entry{}, &hello.Refusal{Reason: "the server cannot read its authorized-keys file; see its log", Temporary: true}
	}
	entry, ok := r.entries[key]
	if !ok {
		return keys.Entry{}, &hello.Refusal{Reason: fmt.Sprintf(
			"key %s is not authorized; add it to the server's authorized-keys file, or mend the line that the server's log names", key)}
	}
	r.live[conn] = admission{key, entry}
	if r.poll == nil {
		r.poll = time.AfterFunc(keysPoll, r.tick)
	}
	return entry, nil
}

func (r *keyring) tick() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.live) == 0 {
		r.poll = nil
		return
	}
	r.refresh()
	r.poll.Reset(keysPoll)
}

func (r *keyring) forget(conn *tlsConn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.live, conn)
}
