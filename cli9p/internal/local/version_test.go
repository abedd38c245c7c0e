package local

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
)

// readWhile reads a file in two halves, and calls meddle in between.
func readWhile(t *testing.T, meddle func(f *os.File, size int64) error) ([]byte, error) {
	f, err := os.Create(t.TempDir() + "/log")
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	if _, err := f.Write(bytes.Repeat([]byte("a"), 3*sumBlock+5)); err != nil {
		t.Fatal(err)
	}
	var got []byte
	err = Steadily(t.Context(), f.Name(), func(v *Version) error {
		got = make([]byte, v.Size())
		half := v.Size() / 2
		if _, err := v.ReadAt(got[:half], 0); err != nil {
			return err
		}
		if err := meddle(f, v.Size()); err != nil {
			t.Fatal(err)
		}
		_, err := v.ReadAt(got[half:], half)
		return err
	})
	return got, err
}

func TestAFileThatOnlyGrowsIsReadAsItStood(t *testing.T) {
	got, err := readWhile(t, func(f *os.File, size int64) error {
		_, err := f.WriteAt([]byte("b"), size)
		return err
	})
	if want := append(bytes.Repeat([]byte("a"), 3*sumBlock+5), 'b'); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %d bytes, %v; want the %d of the second attempt", len(got), err, len(want))
	}
}

func TestAFileThatGrowsAndIsRewrittenGivesNoMix(t *testing.T) {
	letter := byte('a')
	_, err := readWhile(t, func(f *os.File, size int64) error {
		letter++
		_, err := f.WriteAt(bytes.Repeat([]byte{letter}, int(size)+1), 0)
		return err
	})
	if !errors.Is(err, transfer.ErrChanged) {
		t.Errorf("got %v", err)
	}
}
