package backup

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func (p *pinned) open(t *testing.T) *Owner {
	owner := must(Open(Options{KeyFile: p.dir + "/key", GroupFile: p.dir + "/group", CacheHome: t.TempDir(), Timeout: time.Minute}))
	t.Cleanup(owner.Close)
	return owner
}

func listLatest(t *testing.T, owner *Owner, paths ...string) []File {
	var files []File
	err := owner.Files(t.Context(), "latest", paths, func(f File) error {
		files = append(files, f)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func TestFilesThatVanishDuringASaveAreReported(t *testing.T) {
	owner := startPinned(t).open(t)
	dir := t.TempDir()
	for _, name := range []string{"a/first", "a/second", "file", "folder/inner", "last"} {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(name), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	// By then the save has listed the top and a, and is inside a.
	removeOthers := func(path string) {
		if path != dir+"/a/first" {
			return
		}
		if err := errors.Join(os.RemoveAll(dir+"/a"), os.Remove(dir+"/file"), os.RemoveAll(dir+"/folder")); err != nil {
			t.Error(err)
		}
	}
	var skipped []error
	result := must(owner.Save(t.Context(), SaveOptions{
		Paths: []string{dir}, Degree: 1, OnRead: removeOthers, OnSkip: func(err error) { skipped = append(skipped, err) },
	}))
	if result.Skipped != 3 || len(skipped) != 3 {
		t.Fatalf("got %+v, and %v", result, skipped)
	}
	for i, name := range []string{"a/second", "file", "folder"} {
		if !errors.Is(skipped[i], fs.ErrNotExist) || !strings.Contains(skipped[i].Error(), dir+"/"+name) {
			t.Errorf("for %s, got %v", name, skipped[i])
		}
	}
	var saved []string
	for _, f := range listLatest(t, owner, dir)[1:] {
		saved = append(saved, strings.TrimPrefix("/"+f.Path, dir+"/"))
	}
	if !slices.Equal(saved, []string{"a", "a/first", "last"}) {
		t.Errorf("the snapshot has %q", saved)
	}
}

func TestFoldersAboveASavedPathAreListedWithATime(t *testing.T) {
	owner := startPinned(t).open(t)
	must(owner.Save(t.Context(), SaveOptions{Paths: []string{t.TempDir()}, Degree: 1}))
	for _, f := range listLatest(t, owner) {
		if time.Since(f.ModTime) > time.Hour {
			t.Errorf("%s has the time %v", f.Path, f.ModTime)
		}
	}
}
