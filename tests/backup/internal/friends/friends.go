//go:build linux

// Package friends sets up a backup group of real processes on loopback.
package friends

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A Group has one owner, who holds nothing, and some holders.
type Group struct {
	*rig.Rig        // the owner, whose key and group file are at their default places
	Key      string // the owner's private key
	Holders  []*Holder
	File     string // the holders' copy of the group file

	t       rig.T
	members []string // the lines of those without an address
}

// A Holder is `lbfs peer serve`.
type Holder struct {
	*rig.Process // the latest run
	Name         string
	Key, Public  string
	Addr         string // host:port
	Via          string // where the owner reaches it
	Dir          string
	Flags        []string // later ones win

	group *Group
}

// New writes the keys and the group files. It starts nobody.
func New(t rig.T, holders int, flags ...string) *Group {
	r := rig.New(t)
	g := &Group{Rig: r, Key: r.Home + "/.config/lbfs/key", File: r.Dir + "/group", t: t}
	g.members = []string{strings.TrimSpace(r.Run("keygen")) + " name=owner"}
	for i := range holders {
		h := &Holder{Name: fmt.Sprint("h", i), Addr: rig.FreeAddr(t), Dir: r.Mkdir("holder"), Flags: slices.Clone(flags), group: g}
		h.Via = h.Addr
		h.Key = r.Dir + "/key-" + h.Name
		h.Public = strings.TrimSpace(r.Run("keygen", h.Key))
		g.Holders = append(g.Holders, h)
	}
	g.WriteFiles()
	return g
}

// Start starts all holders.
func (g *Group) Start() *Group {
	for _, h := range g.Holders {
		h.Start()
	}
	return g
}

// WriteFiles writes both copies of the group file anew.
func (g *Group) WriteFiles() {
	write := func(file string, addr func(*Holder) string) {
		lines := slices.Clone(g.members)
		for _, h := range g.Holders {
			lines = append(lines, fmt.Sprintf("%s name=%s addr=tls!%s", h.Public, h.Name, strings.Replace(addr(h), ":", "!", 1)))
		}
		rig.WriteFile(g.t, file+".new", strings.Join(lines, "\n")+"\n")
		if err := os.Rename(file+".new", file); err != nil {
			g.t.Fatalf("%v", err)
		}
	}
	write(g.File, func(h *Holder) string { return h.Addr })
	write(g.Home+"/.config/lbfs/group", func(h *Holder) string { return h.Via })
}

// Join adds a member that holds nothing and runs as uid.
func (g *Group) Join(name string, uid int) *rig.Rig { return g.Admit(name, g.As(uid)) }

// Admit gives a user a key, and makes it a member that holds nothing.
func (g *Group) Admit(name string, user *rig.Rig) *rig.Rig {
	member := user.With("LBFS_GROUP=" + g.File)
	g.members = append(g.members, strings.TrimSpace(member.Run("keygen"))+" name="+name)
	g.WriteFiles()
	return member
}

// NewMachine returns the owner with nothing but its key and its group file.
func (g *Group) NewMachine() *rig.Rig {
	return g.As(os.Getuid()).With("LBFS_KEY="+g.Key, "LBFS_GROUP="+g.Home+"/.config/lbfs/group")
}

// Start starts the holder, and waits until it listens.
func (h *Holder) Start() {
	args := slices.Concat([]string{"peer", "serve", "--key", h.Key, "--group", h.group.File, "--space", "100G"}, h.Flags, []string{h.Dir})
	h.Process = h.group.Rig.Start(h.group.Bin, args...)
	h.WaitLog("msg=holding")
}

// Command returns the arguments for a command of `lbfs peer` on the holder's machine.
func (h *Holder) Command(args ...string) []string {
	return slices.Concat([]string{"peer", "--key", h.Key, "--group", h.group.File}, args)
}

// Packs returns the files of its packs, by their IDs.
func (h *Holder) Packs() map[string]string {
	files, _ := filepath.Glob(h.Dir + "/owners/*/packs/*/[0-9a-f]*")
	packs := map[string]string{}
	for _, file := range files {
		id, _, _ := strings.Cut(filepath.Base(file), ".")
		packs[id] = file
	}
	return packs
}

// Bytes returns the size of its packs together.
func (h *Holder) Bytes() (total int64) {
	for _, file := range h.Packs() {
		if info, err := os.Stat(file); err == nil {
			total += info.Size()
		}
	}
	return total
}
