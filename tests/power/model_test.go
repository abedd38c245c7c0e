//go:build linux

package power

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const xattrName = "user.tag"

// A node is a file as it should be.
type node struct {
	mode  fs.FileMode
	data  []byte // or a symbolic link's target; never changed in place
	xattr string
	mtime int64 // in seconds, if it was set and has not moved since
}

// A tree is a folder as it should be.
type tree struct {
	names map[string]int // the index in nodes of each path but the root's
	nodes []node
}

func newTree() *tree { return &tree{names: map[string]int{}} }

func (t *tree) clone() *tree { return &tree{maps.Clone(t.names), slices.Clone(t.nodes)} }

func (t *tree) at(name string) *node { return &t.nodes[t.names[name]] }

func (t *tree) has(name string) bool {
	_, ok := t.names[name]
	return ok
}

// paths returns those of one type of file, sorted.
func (t *tree) paths(kind fs.FileMode) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(t.names)), func(name string) bool { return t.at(name).mode.Type() != kind })
}

type opKind string

const (
	opCreate   opKind = "create"
	opMkdir    opKind = "mkdir"
	opSymlink  opKind = "symlink"
	opLink     opKind = "link"
	opRemove   opKind = "remove"
	opRename   opKind = "rename"
	opExchange opKind = "exchange"
	opSave     opKind = "save"
	opPatch    opKind = "patch"
	opAppend   opKind = "append"
	opChmod    opKind = "chmod"
	opTouch    opKind = "touch"
	opXattr    opKind = "xattr"
)

// An op is one change, which takes effect whole or not at all.
type op struct {
	Kind     opKind
	Path, To string
	Seed     uint64 // of its bytes; also its mode, time or attribute
	Off, Len int
	Fsync    bool // through a mount, it is followed by an fsync
}

func (o op) data() []byte      { return rig.Random(o.Seed, o.Len) }
func (o op) mode() fs.FileMode { return 0o600 | fs.FileMode(o.Seed&0o177) }
func (o op) mtime() int64      { return 1e9 + int64(o.Seed%1e8) }
func (o op) text() string      { return fmt.Sprintf("%x", o.Seed) }
func (o op) writes() bool      { return o.Kind == opSave || o.Kind == opPatch || o.Kind == opAppend }

func (t *tree) apply(o op) {
	add := func(n node) {
		t.names[o.Path] = len(t.nodes)
		t.nodes = append(t.nodes, n)
	}
	switch o.Kind {
	case opCreate:
		add(node{mode: 0o644})
	case opMkdir:
		add(node{mode: fs.ModeDir | 0o755})
	case opSymlink:
		add(node{mode: fs.ModeSymlink | 0o777, data: []byte(o.text())})
	case opLink:
		t.names[o.To] = t.names[o.Path]
	case opRemove:
		delete(t.names, o.Path)
	case opRename:
		for name, i := range maps.Clone(t.names) {
			if rest, below := strings.CutPrefix(name+"/", o.Path+"/"); below {
				delete(t.names, name)
				t.names[path.Join(o.To, rest)] = i
			}
		}
	case opExchange:
		t.names[o.Path], t.names[o.To] = t.names[o.To], t.names[o.Path]
	case opSave:
		t.at(o.Path).data = o.data()
	case opPatch, opAppend:
		old := t.at(o.Path).data
		t.at(o.Path).data = slices.Concat(old[:o.Off], o.data(), old[min(len(old), o.Off+o.Len):])
	case opChmod:
		t.at(o.Path).mode = o.mode()
	case opTouch:
		t.at(o.Path).mtime = o.mtime()
	case opXattr:
		t.at(o.Path).xattr = o.text()
	}
	if o.writes() {
		t.at(o.Path).mtime = 0
	}
}

// A story is a run of changes, with the tree before each and after the last.
type story struct {
	ops   []op
	trees []*tree
}

func (s *story) end() *tree { return s.trees[len(s.ops)] }

func (s *story) add(o op) {
	next := s.end().clone()
	next.apply(o)
	s.ops = append(s.ops, o)
	s.trees = append(s.trees, next)
}

// invent returns at least n changes that can be made to a tree in turn.
func invent(rng *rand.Rand, from *tree, n int) *story {
	s := &story{trees: []*tree{from}}
	for len(s.ops) < n {
		for _, o := range draw(rng, s.end()) {
			o.Fsync = o.writes() && rng.IntN(3) == 0
			s.add(o)
		}
	}
	return s
}

// draw returns a few changes that belong together, or none. It uses few names, so that they come up again.
func draw(rng *rand.Rand, t *tree) []op {
	pick := func(paths []string) string {
		if len(paths) == 0 {
			return ""
		}
		return paths[rng.IntN(len(paths))]
	}
	files, folders := t.paths(0), t.paths(fs.ModeDir)
	file, other, folder := pick(files), pick(files), pick(folders)
	fresh := path.Join(pick(append(folders, ".")), string(rune('a'+rng.IntN(8))))
	size := []int{30, 5000, 5000, 40_000, 400_000}[rng.IntN(5)]
	o := op{Path: file, Seed: rng.Uint64(), Len: 1 + rng.IntN(size)}
	as := func(kind opKind, name, to string) op {
		return op{Kind: kind, Path: name, To: to, Seed: o.Seed, Off: o.Off, Len: o.Len}
	}
	isFree := !t.has(fresh) && len(t.names) < 40
	areTwo := file != "" && t.names[file] != t.names[other]
	switch n := rng.IntN(20); {
	case n < 3 && isFree:
		return []op{as(opCreate, fresh, ""), as(opSave, fresh, "")}
	case n == 3 && isFree:
		return []op{as(opCreate, fresh, "")}
	case n == 4 && isFree && len(folders) < 5:
		return []op{as(opMkdir, fresh, "")}
	case n == 5 && isFree:
		return []op{as(opSymlink, fresh, "")}
	case n == 6 && isFree && folder != "" && !strings.HasPrefix(fresh, folder+"/"):
		return []op{as(opRename, folder, fresh)}
	case n == 7:
		leaf := pick(append(folders, t.paths(fs.ModeSymlink)...))
		if leaf != "" && !slices.ContainsFunc(slices.Collect(maps.Keys(t.names)), func(name string) bool { return path.Dir(name) == leaf }) {
			return []op{as(opRemove, leaf, "")}
		}
	case file == "" || n < 8:
	case n == 8 && isFree:
		return []op{as(opCreate, fresh, ""), as(opSave, fresh, ""), as(opRename, fresh, file)}
	case n == 9 && isFree:
		return []op{as([]opKind{opLink, opRename}[rng.IntN(2)], file, fresh)}
	case n == 10 && areTwo:
		return []op{as(opRename, file, other)}
	case n == 11 && areTwo:
		return []op{as(opExchange, file, other)}
	case n == 12:
		return []op{as(opRemove, file, "")}
	case n == 13 || n == 14:
		return []op{as(opSave, file, "")}
	case n == 15:
		o.Off = rng.IntN(len(t.at(file).data) + 1)
		o.Len = min(o.Len, 40_000)
		return []op{as(opPatch, file, "")}
	case n == 16:
		o.Off = len(t.at(file).data)
		o.Len = min(o.Len, 3000)
		return []op{as(opAppend, file, "")}
	case n > 16:
		return []op{as([]opKind{opChmod, opTouch, opXattr}[n-17], file, "")}
	}
	return nil
}

// A snapshot is what a folder really holds.
type snapshot map[string]node

func takeSnapshot(root string) (snapshot, error) {
	s := snapshot{}
	err := filepath.WalkDir(root, func(name string, e fs.DirEntry, err error) error {
		if err != nil || name == root {
			return err
		}
		info, err := e.Info()
		if err != nil {
			return err
		}
		n := node{mode: info.Mode(), mtime: info.ModTime().Unix()}
		switch info.Mode().Type() {
		case 0:
			value := make([]byte, 64)
			size, _ := unix.Getxattr(name, xattrName, value) // less than zero if there is none
			n.xattr = string(value[:max(0, size)])
			n.data, err = os.ReadFile(name)
		case fs.ModeSymlink:
			var target string
			target, err = os.Readlink(name)
			n.data = []byte(target)
		}
		s[name[len(root)+1:]] = n
		return err
	})
	return s, err
}

// differences lists how s is other than t. Of the nodes in unsettled, only the names and attributes count.
func (s snapshot) differences(t *tree, unsettled map[int]bool) (list []string) {
	for name := range s {
		if !t.has(name) {
			list = append(list, name+" should not be there")
		}
	}
	for name, i := range t.names {
		got, exists := s[name]
		want := t.nodes[i]
		switch {
		case !exists:
			list = append(list, name+" is missing")
		case got.mode != want.mode || got.xattr != want.xattr:
			list = append(list, fmt.Sprintf("%s has %v %q, not %v %q", name, got.mode, got.xattr, want.mode, want.xattr))
		case unsettled[i]:
		case !bytes.Equal(got.data, want.data):
			list = append(list, fmt.Sprintf("%s has %d other bytes than its %d", name, len(got.data), len(want.data)))
		case want.mtime != 0 && got.mtime != want.mtime:
			list = append(list, name+" has another time")
		}
	}
	slices.Sort(list)
	return list
}

// prefix returns how many changes, of at least atLeast, lead to what a folder holds.
// If it is midway, the files that later changes write may hold anything.
func (s *story) prefix(got snapshot, atLeast int, midway bool) (int, error) {
	var nearest []string
	var nearestAt int
	unsettled := map[int]bool{}
	for n := len(s.ops); n >= atLeast; n-- {
		if midway && n < len(s.ops) && s.ops[n].writes() {
			unsettled[s.trees[n].names[s.ops[n].Path]] = true
		}
		list := got.differences(s.trees[n], unsettled)
		if len(list) == 0 {
			return n, nil
		}
		if nearest == nil || len(list) <= len(nearest) {
			nearest = list
			nearestAt = n
		}
	}
	return 0, fmt.Errorf("it is not as any %d to %d changes leave it; after %d, %s\n%s", atLeast, len(s.ops), nearestAt, strings.Join(nearest, ", "), s)
}

func (s *story) String() string {
	var b strings.Builder
	for i, o := range s.ops {
		fmt.Fprintf(&b, "%d: %s %s %s (%d at %d, fsync %v)\n", i, o.Kind, o.Path, o.To, o.Len, o.Off, o.Fsync)
	}
	return b.String()
}
