//go:build linux

package tree

// A program sees a new file's inode number, and a change's times, before the
// server has chosen its own. It must go on seeing the same, through the commit
// and a remount, so the cache keeps them as aliases for the server's.

import (
	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// firstAliasIno is far from the numbers of any likely file system, and leaves them exact as doubles.
const firstAliasIno = 0x1f << 48

// aliasTimes are shown in place of those of the server's state stamp.
type aliasTimes struct {
	stamp               record.Stamp
	mtime, ctime, atime record.Time
}

// aliases is guarded by Tree.mu.
type aliases struct {
	store   *store.Store
	lastIno uint64

	// What the store has yet to be told.
	changed map[record.ID]store.Alias
	removed []record.ID
}

func (a *aliases) init(s *store.Store) {
	a.store = s
	a.lastIno = max(firstAliasIno, s.LastAliasIno())
	a.changed = map[record.ID]store.Alias{}
}

func (a *aliases) newIno() uint64 {
	a.lastIno++
	return a.lastIno
}

// reserve keeps newIno from giving a number that an earlier process gave.
func (a *aliases) reserve(ino uint64) { a.lastIno = max(a.lastIno, ino) }

// of returns the inode number under which a file is shown, and its times if they are not the server's.
func (a *aliases) of(id record.ID) (ino uint64, times *aliasTimes) {
	alias, ok := a.changed[id]
	if !ok {
		alias, _ = a.store.Alias(id) // zero if there is none
	}
	if alias.Stamp != 0 {
		times = &aliasTimes{alias.Stamp, alias.MTime, alias.CTime, alias.ATime}
	}
	if alias.Ino == 0 {
		return id.Ino, times
	}
	return alias.Ino, times
}

func (a *aliases) save() {
	if len(a.changed) > 0 || len(a.removed) > 0 {
		a.store.SaveAliases(a.changed, a.removed)
		a.changed = map[record.ID]store.Alias{}
		a.removed = nil
	}
}

func (n *Node) hasAlias() bool { return n.times != nil || n.ino != n.server.ID().Ino }

// noteAlias has n's alias saved, if it has one.
func (n *Node) noteAlias() {
	if !n.hasAlias() {
		return
	}
	id := n.server.ID()
	alias := store.Alias{Gen: id.Gen}
	if n.ino != id.Ino {
		alias.Ino = n.ino
	}
	if t := n.times; t != nil {
		alias.Stamp = t.stamp
		alias.MTime = t.mtime
		alias.CTime = t.ctime
		alias.ATime = t.atime
	}
	n.t.aliases.changed[id] = alias
}

// keepTimes has n show the times of seen for as long as its base stays as it is.
func (n *Node) keepTimes(seen *record.Attr) {
	n.times = nil
	if seen.MTime != n.base.MTime || seen.CTime != n.base.CTime {
		n.times = &aliasTimes{n.base.Stamp(), seen.MTime, seen.CTime, seen.ATime}
	}
	n.noteAlias()
}
