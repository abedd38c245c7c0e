//go:build linux

package store

import (
	"testing"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

func TestTwoWhoDropAtOnceCannotCountOnEachOther(t *testing.T) {
	sealed := []byte("a pack")
	label := pack.NewLabel(keys.Generate(), pack.IDOf(sealed), pack.HeaderSumOf(sealed), 1)
	p := pack.Copy{ID: label.ID, Size: int64(len(sealed)), Degree: 1}
	open := func() *Store {
		s, err := Open(t.TempDir(), 100)
		if err == nil {
			t.Cleanup(func() { s.Close() })
			err = s.Put(label, p.Size, 100, func() ([]byte, error) { return sealed, nil })
		}
		if err != nil {
			t.Fatal(err)
		}
		return s
	}
	vouches := func(s *Store) bool {
		_, err := s.Vouch(label.Owner, label.ID)
		return err == nil
	}
	a, b := open(), open()
	dropped := a.Drop(p, label.Owner, func([]byte) bool {
		confirmed := vouches(b)
		if b.Drop(p, label.Owner, func([]byte) bool { return vouches(a) }) {
			t.Error("the second dropped its copy too")
		}
		return confirmed
	})
	if !dropped || vouches(a) || !vouches(b) {
		t.Error("want only the second copy left")
	}
}
