package main

// A cache that is closed with unsent changes says so in a file, where status finds it.

import (
	"os"
	"path/filepath"

	"github.com/lbfs9p/lbfs/cli9p/cache"
)

// leftName is that file. It holds the server's address.
const leftName = "left"

// noteLeft makes the file say how the cache stands.
func noteLeft(s cache.Status) {
	path := filepath.Join(s.Dir, leftName)
	if s.UnsentChanges == 0 && len(s.Stranded) == 0 {
		_ = os.Remove(path) // there may be none
	} else {
		_ = os.WriteFile(path, []byte(s.Addr), 0o600) // the changes are safe without it
	}
}

// leftCaches returns a summary for each default cache folder that has that file, and is not in a mount.
func leftCaches(mounted []mountSummary) (left []mountSummary) {
	inUse := map[string]bool{}
	for _, m := range mounted {
		if m.Status != nil {
			inUse[m.Status.Dir] = true
		}
	}
	caches, _ := os.ReadDir(cacheHome()) // there may be none
	for _, entry := range caches {
		dir := filepath.Join(cacheHome(), entry.Name())
		if addr, err := os.ReadFile(filepath.Join(dir, leftName)); err == nil && !inUse[dir] {
			left = append(left, mountSummary{Addr: string(addr), Attention: []string{"not mounted, with unsent changes in " + dir + "; they go when it is mounted again"}})
		}
	}
	return left
}
