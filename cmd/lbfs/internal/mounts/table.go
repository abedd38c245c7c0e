//go:build linux

// Package mounts finds mounts and their users, and takes mounts away. It never
// looks into one, so a mount that hangs does not hang it.
package mounts

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Type is that of an lbfs mount.
const Type = "fuse.lbfs"

// A Mount is a line of the kernel's table.
type Mount struct {
	Dir    string
	Type   string
	Source string
	Owner  int // the user who made a FUSE mount
}

// List returns the mounts that this process sees, the oldest first.
func List() ([]Mount, error) {
	table, err := os.ReadFile("/proc/self/mounts")
	if err != nil {
		return nil, fmt.Errorf("listing the mounts: %w", err)
	}
	var all []Mount
	for line := range strings.Lines(string(table)) {
		fields := strings.Split(line, " ")
		if len(fields) < 4 {
			continue
		}
		m := Mount{Source: Unescape(fields[0]), Dir: Unescape(fields[1]), Type: fields[2]}
		for option := range strings.SplitSeq(fields[3], ",") {
			if id, ok := strings.CutPrefix(option, "user_id="); ok {
				m.Owner, _ = strconv.Atoi(id) // the kernel writes a number
			}
		}
		all = append(all, m)
	}
	return all, nil
}

var escaped = regexp.MustCompile(`\\([0-3][0-7][0-7]|.)`)

// Unescape reads backslashes as in the mount table and in FUSE's options: three
// octal digits are a byte, and any other character stands for itself.
func Unescape(text string) string {
	return escaped.ReplaceAllStringFunc(text, func(escape string) string {
		if b, err := strconv.ParseUint(escape[1:], 8, 8); err == nil && len(escape) == 4 {
			return string([]byte{byte(b)})
		}
		return escape[1:]
	})
}

// At returns the full path of dir without symbolic links, and the topmost
// mount on it, or nil. dir need not exist.
func At(dir string) (string, *Mount, error) {
	all, err := List()
	if err != nil {
		return "", nil, err
	}
	dir, err = Resolve(dir)
	if err != nil {
		return "", nil, err
	}
	for _, m := range slices.Backward(all) {
		if m.Dir == dir {
			return dir, &m, nil
		}
	}
	return dir, nil, nil
}

// Resolve returns a full path without symbolic links. The file need not exist.
// Unlike filepath.EvalSymlinks, it asks a mount point nothing.
func Resolve(path string) (string, error) {
	resolved := "/"
	if !filepath.IsAbs(path) {
		var err error
		resolved, err = os.Readlink("/proc/self/cwd")
		if err != nil {
			return "", err
		}
	}
	const maxLinks = 40
	links := 0
	for rest := path; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		next := filepath.Join(resolved, name)
		target, err := os.Readlink(next)
		if err != nil {
			resolved = next
			continue
		}
		links++
		if links > maxLinks {
			return "", fmt.Errorf("%s: too many levels of symbolic links", path)
		}
		if filepath.IsAbs(target) {
			resolved = "/"
		}
		rest = target + "/" + rest
	}
	return resolved, nil
}

// Within reports whether path is dir or below it. Both are resolved.
func Within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}
