package rig

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Ignore names what a comparison of trees leaves out.
type Ignore int

// The things to ignore. The times of symbolic links, and the mode and time of
// the top folder, never count.
const (
	Modes Ignore = iota
	Times
	FolderTimes
	Subseconds
)

// SameTree fails the test unless two trees are the same.
func SameTree(t T, want, got string, ignore ...Ignore) {
	t.Helper()
	diffs, err := DiffTrees(want, got, ignore...)
	check(t, err)
	if len(diffs) > 0 {
		t.Errorf("%s differs from %s in %d places:\n%s", got, want, len(diffs), strings.Join(diffs[:min(len(diffs), 20)], "\n"))
	}
}

// DiffTrees returns a line for each name that differs in presence, type,
// contents, link target, mode or modification time.
func DiffTrees(want, got string, ignore ...Ignore) ([]string, error) {
	a, err := describeTree(want, ignore)
	if err != nil {
		return nil, err
	}
	b, err := describeTree(got, ignore)
	if err != nil {
		return nil, err
	}
	all := maps.Clone(a)
	maps.Copy(all, b)
	var diffs []string
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if a[name] != b[name] {
			diffs = append(diffs, fmt.Sprintf("%q: want {%s}, got {%s}", name, a[name], b[name]))
		}
	}
	return diffs, nil
}

func describeTree(root string, ignore []Ignore) (map[string]string, error) {
	root, err := filepath.EvalSymlinks(root)
	if err != nil {
		return nil, err
	}
	tree := map[string]string{}
	return tree, filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err != nil || path == root && d.IsDir() {
			return err
		}
		name, _ := filepath.Rel(root, path)
		tree[name], err = describe(path, ignore)
		return err
	})
}

func describe(path string, ignore []Ignore) (string, error) {
	info, err := os.Lstat(path)
	if err != nil {
		return "", err
	}
	mode, mtime := info.Mode(), info.ModTime().UTC()
	if mode&fs.ModeSymlink != 0 {
		target, err := os.Readlink(path)
		return fmt.Sprintf("link to %q", target), err
	}
	if slices.Contains(ignore, Modes) {
		mode = mode.Type()
	}
	text := mode.String()
	switch {
	case slices.Contains(ignore, Times), mode.IsDir() && slices.Contains(ignore, FolderTimes):
	case slices.Contains(ignore, Subseconds):
		text += mtime.Format(" 2006-01-02T15:04:05")
	default:
		text += mtime.Format(" 2006-01-02T15:04:05.000000000")
	}
	if !mode.IsRegular() {
		return text, nil
	}
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	sum := sha256.New()
	n, err := io.Copy(sum, f)
	return fmt.Sprintf("%s size %d, read %d, sha256 %.12x", text, info.Size(), n, sum.Sum(nil)), err
}

// WriteFile writes a file, making its folders.
func WriteFile[Data string | []byte](t T, path string, data Data) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(t, os.WriteFile(path, []byte(data), 0o644))
}

// ReadFile returns a file's contents.
func ReadFile(t T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}

// Random returns n bytes that do not compress, and depend only on the seed.
func Random(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, seed))).Read(data)
	return data
}
