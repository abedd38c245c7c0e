//go:build linux

package election

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A token is an empty file, named HOST.RANDOM+TERM. All that it says is in its
// name, and it is never held open, so that no cache stands between it and the storage.
type token struct {
	dir, owner string
	term       time.Duration
}

func newToken(dir string, term time.Duration) (token, error) {
	host, _ := os.Hostname() // only for whoever lists the folder
	t := token{dir, strings.ReplaceAll(host, "/", "-") + "." + rand.Text(), term}
	file, err := os.OpenFile(t.path(), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return token{}, err
	}
	return t, file.Close()
}

func (t token) path() string { return filepath.Join(t.dir, fmt.Sprintf("%s+%v", t.owner, t.term)) }

// touch succeeds only if the storage still has the token.
func (t token) touch() error {
	for {
		err := unix.Utimes(t.path(), nil)
		if err == nil {
			return nil
		} else if !errors.Is(err, unix.EINTR) {
			return &os.PathError{Op: "touch", Path: t.path(), Err: err}
		}
	}
}

// retire gives the token a term of zero.
func (t token) retire() error { return os.Rename(t.path(), token{t.dir, t.owner, 0}.path()) }

// removeOthers removes all other tokens, and returns how long their owners may yet live.
func (t token) removeOthers() (time.Duration, error) {
	entries, err := os.ReadDir(t.dir)
	if err != nil {
		return 0, err
	}
	var longest time.Duration
	found := false
	for _, e := range entries {
		plus := strings.LastIndexByte(e.Name(), '+')
		term, err := time.ParseDuration(e.Name()[plus+1:])
		if plus < 0 || err != nil || e.Name()[:plus] == t.owner {
			continue
		}
		if err := os.Remove(filepath.Join(t.dir, e.Name())); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return 0, err
		}
		found = true
		longest = max(longest, term)
	}
	if !found { // nothing shows that the last server has gone: its token may just have been removed
		return t.term, nil
	}
	return longest, nil
}
