//go:build linux

package election

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// harmfulLayers are the layers of GlusterFS's client that a takeover cannot stand, with the option for each.
//
// md-cache answers for any name that a file has ever had on this machine, so a
// new server would find names that the last has removed. write-behind may send
// a server's writes after its death. The others keep bytes or names in like ways.
var harmfulLayers = map[string]string{
	"performance/md-cache":      "performance.stat-prefetch",
	"performance/write-behind":  "performance.write-behind",
	"performance/quick-read":    "performance.quick-read",
	"performance/io-cache":      "performance.io-cache",
	"performance/read-ahead":    "performance.read-ahead",
	"performance/readdir-ahead": "performance.readdir-ahead",
	"performance/nl-cache":      "performance.nl-cache",
}

// CheckStorage fails if the folder dir is on GlusterFS, with options that make a
// takeover unsafe. The path must be absolute, and have no symbolic links.
func CheckStorage(dir string) error {
	root, isFUSE := fuseRoot(dir)
	if !isFUSE {
		return nil
	}
	// GlusterFS's client describes itself in a folder that no listing shows.
	if _, err := os.Stat(filepath.Join(root, ".meta/graphs")); err != nil {
		return nil
	}
	return errors.Join(checkVolume(root), checkMount(root))
}

func checkVolume(root string) error {
	graph := filepath.Join(root, ".meta/graphs/active")
	layers, err := os.ReadDir(graph)
	if err != nil {
		return err
	}
	var settings []string
	for _, layer := range layers {
		kind, _ := os.ReadFile(filepath.Join(graph, layer.Name(), "type")) // not every entry is a layer
		if option, harmful := harmfulLayers[strings.TrimSpace(string(kind))]; harmful {
			settings = append(settings, option+" off")
		}
	}
	if len(settings) == 0 {
		return nil
	}
	slices.Sort(settings)
	return fmt.Errorf("GlusterFS at %s caches what another server may have changed; run: gluster volume set VOLUME %s",
		root, strings.Join(slices.Compact(settings), " "))
}

// checkMount sees that the kernel drops a file's pages when it is opened. Otherwise a
// machine that has served before would go on reading bytes that have since been replaced.
func checkMount(root string) error {
	for _, top := range []string{"root", "master"} { // versions differ in its name
		value, _ := os.ReadFile(filepath.Join(root, ".meta", top, "options/fopen-keep-cache")) // absent unless it was given
		if slices.Contains([]string{"off", "no", "false", "disable", "0"}, strings.TrimSpace(string(value))) {
			return nil
		}
	}
	return fmt.Errorf("the kernel keeps old bytes of the files at %s; mount it with: glusterfs --fopen-keep-cache=off", root)
}

// fuseRoot returns where dir's file system is mounted, if that is through FUSE.
func fuseRoot(dir string) (string, bool) {
	var fs unix.Statfs_t
	var own, above unix.Stat_t
	if unix.Statfs(dir, &fs) != nil || fs.Type != unix.FUSE_SUPER_MAGIC || unix.Stat(dir, &own) != nil {
		return "", false
	}
	for dir != "/" && unix.Stat(filepath.Dir(dir), &above) == nil && above.Dev == own.Dev {
		dir = filepath.Dir(dir)
	}
	return dir, true
}
