//go:build linux

package vm

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// writeInitrd packs the guest's first file system: its init, the modules, and
// programs for /opt, by name.
func writeInitrd(path, kernel, guestInit string, programs map[string]string) error {
	files := map[string]string{"init": guestInit}
	modules, _ := filepath.Glob(filepath.Join(kernel, "modules", "*"))
	for _, m := range modules {
		files["modules/"+filepath.Base(m)] = m
	}
	for name, source := range programs {
		files["opt/"+name] = source
	}
	var archive cpio
	archive.add("modules", syscall.S_IFDIR, nil)
	archive.add("opt", syscall.S_IFDIR, nil)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		data, err := os.ReadFile(files[name])
		if err != nil {
			return err
		}
		archive.add(name, syscall.S_IFREG, data)
	}
	archive.add("TRAILER!!!", 0, nil)
	return os.WriteFile(path, archive.Bytes(), 0o644)
}

// A cpio is an archive in the "newc" format.
type cpio struct{ bytes.Buffer }

func (c *cpio) add(name string, kind int, data []byte) {
	const mode, links, size, nameSize = 1, 4, 6, 11
	c.WriteString("070701")
	for _, field := range [13]int{mode: kind | 0o755, links: 1, size: len(data), nameSize: len(name) + 1} {
		fmt.Fprintf(c, "%08x", field)
	}
	for _, part := range [][]byte{[]byte(name + "\x00"), data} {
		c.Write(part)
		c.Write(make([]byte, -c.Len()&3))
	}
}
