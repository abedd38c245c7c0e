package rig

import (
	"errors"
	"os"
	"slices"
	"testing"
	"time"
)

func TestTreesDifferByEachProperty(t *testing.T) {
	then := time.Unix(1e9, 0)
	sample := func() string {
		dir := t.TempDir()
		WriteFile(t, dir+"/f", "one")
		check(t, errors.Join(os.Chtimes(dir+"/f", then, then), os.Symlink("f", dir+"/l")))
		return dir
	}
	for name, c := range map[string]struct {
		change func(dir string) error
		ignore []Ignore
		diffs  int
	}{
		"nothing": {func(string) error { return nil }, nil, 0},
		"content": {func(d string) error { return os.WriteFile(d+"/f", []byte("two"), 0) }, []Ignore{Times}, 1},
		"mode":    {func(d string) error { return os.Chmod(d+"/f", 0o700) }, nil, 1},
		"no mode": {func(d string) error { return os.Chmod(d+"/f", 0o700) }, []Ignore{Modes}, 0},
		"time":    {func(d string) error { return os.Chtimes(d+"/f", then, then.Add(time.Second)) }, []Ignore{Subseconds}, 1},
		"target":  {func(d string) error { return errors.Join(os.Remove(d+"/l"), os.Symlink("g", d+"/l")) }, nil, 1},
		"name":    {func(d string) error { return os.Rename(d+"/f", d+"/g") }, nil, 2},
	} {
		changed := sample()
		check(t, c.change(changed))
		if diffs, err := DiffTrees(sample(), changed, c.ignore...); err != nil || len(diffs) != c.diffs {
			t.Errorf("%s: got %q, %v; want %d differences", name, diffs, err, c.diffs)
		}
	}
}

func TestRunCleansUpInReverseAfterFatal(t *testing.T) {
	var order []int
	err := Run(func(t T) {
		t.Cleanup(func() { order = append(order, 1) })
		t.Cleanup(func() { order = append(order, 2) })
		t.Fatalf("boom")
		order = append(order, 3)
	})
	if err == nil || err.Error() != "boom" || !slices.Equal(order, []int{2, 1}) {
		t.Errorf("got %v, %v", err, order)
	}
}

func TestStrictModeTurnsASkipIntoAFailure(t *testing.T) {
	for strict, skips := range map[string]bool{"": true, "1": false} {
		t.Setenv("LBFS_TEST_STRICT", strict)
		err := Run(func(t T) { Need(t, "no-such-program") })
		if err == nil || errors.Is(err, ErrSkipped) != skips {
			t.Errorf("LBFS_TEST_STRICT=%q: %v", strict, err)
		}
	}
}
