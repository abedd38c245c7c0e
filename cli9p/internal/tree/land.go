//go:build linux

package tree

// Taking in the outcome of a flight. What is known learns it first, and the
// drafts become copies of the server's versions. Only then do the changes leave
// the log, so that the view is the same throughout.

import (
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/cli9p/internal/replay"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A landing belongs to the goroutine of its flight.
type landing struct {
	*replay.Outcome
	t      *Tree
	flight *changelog.Flight

	names    map[place]*changelog.File // as the changes that were made have left them
	unsure   map[place]bool            // names of which the outcome does not tell
	isNew    map[*changelog.File]bool  // folders that the flight has made
	unlinked []*Node                   // that have lost their last name by it
	stale    []Stale
}

// run takes t.mu.
func (l *landing) run(change *known.Change) {
	t := l.t
	t.mu.Lock()
	l.learn(change)
	t.mu.Unlock()
	spent := l.foldAll()
	t.watching().Drop(l.stale)
	if t.cfg.Offline {
		t.saveView()
	}
	t.keeper.changes.Add(1)

	t.mu.Lock()
	gone := l.forgetUnlinked()
	l.report()
	l.heedRefusals()
	landed, answer := t.log.Land(l.flight, l.Verdicts, l.Reports())
	gone = append(gone, landed...)
	for _, e := range gone {
		if n := nodeIn(e.File); n.server == nil && !n.unnamed && !n.hasChanges() { // it will never be made
			n.gone = true
		}
	}
	stale := t.uncover(gone)
	t.aliases.save()
	watcher := t.watcher
	t.mu.Unlock()

	for _, d := range spent {
		d.Discard()
	}
	watcher.Drop(stale)
	answer()
}

func (l *landing) isMade(group int) bool { return l.Verdicts[group].Fate == changelog.Made }

// learn tells what is known, and moves on the nodes whose contents are as they were.
func (l *landing) learn(change *known.Change) {
	l.followNames()
	written := map[*changelog.File]bool{}
	for file := range l.Files {
		written[file] = nodeIn(file).wasWritten()
	}
	change.End(l.tell)
	for file, outcome := range l.Files {
		n := nodeIn(file)
		switch {
		case outcome.Gone || n.server == nil || len(outcome.Written) > 0:
		case n.dir != nil && n.server.ID() == outcome.Attr.ID || outcome.Exact && !written[file]:
			n.carry(outcome)
		default:
			n.concede()
			l.stale = append(l.stale, Stale{Node: n})
		}
	}
	for i, g := range l.flight.Groups {
		switch e := g[0]; {
		case l.isMade(i) && !e.Behind:
			l.showAwaited(e)
		case l.Verdicts[i].Fate == changelog.Void && e.Behind: // any other was never shown
			nodeIn(e.File).concede()
		}
	}
}

// followNames works out where the changes that were made have left their names.
func (l *landing) followNames() {
	l.names = map[place]*changelog.File{}
	l.unsure = map[place]bool{}
	l.isNew = map[*changelog.File]bool{}
	for i, g := range l.flight.Groups {
		e, remark := g[0], l.Remarks[i]
		names := namesOf(&e.Change)
		if !l.isMade(i) || remark.Astray || remark.SetAside {
			for _, at := range names {
				l.unsure[at] = true
			}
			continue
		}
		var loser *changelog.File
		switch e.Kind {
		case record.StepMake, record.StepLink:
			l.names[names[0]] = e.File
			l.isNew[e.File] = e.Mode.IsDir()
		case record.StepRemove:
			l.names[names[0]] = nil
			loser = e.File
		case record.StepRename:
			l.names[names[0]] = nil
			l.names[names[1]] = e.File
			if e.Exchange {
				l.names[names[0]] = e.Victim
			} else {
				loser = e.Victim
			}
		}
		if outcome := l.Files[loser]; outcome != nil && outcome.Gone {
			l.unlinked = append(l.unlinked, nodeIn(loser))
		}
	}
}

// tell runs under the lock of what is known.
func (l *landing) tell(answer *known.Answer) {
	told := map[*changelog.File]bool{}
	for file, outcome := range l.Files {
		if !outcome.Gone && outcome.Attr.Mode.IsDir() {
			nodeIn(file).attach(answer.Folder(&outcome.Attr, l.isNew[file]))
			told[file] = true
		}
	}
	for at, file := range l.names {
		outcome := l.Files[file]
		switch {
		case at.dir.server == nil || l.unsure[at]:
		case file == nil:
			answer.Entry(known.Place{Dir: at.dir.server, Name: at.name}, nil)
		case outcome == nil || outcome.Gone:
			l.unsure[at] = true
		default:
			server := answer.Entry(known.Place{Dir: at.dir.server, Name: at.name}, &outcome.Attr)
			nodeIn(file).attach(server)
			told[file] = server != nil
		}
	}
	for file, outcome := range l.Files {
		if n := nodeIn(file); told[file] && n.dir == nil && n.server.ID() == outcome.Attr.ID && len(l.unsure) == 0 {
			answer.KeepName(n.server, &outcome.Attr) // as after a link
		}
		if told[file] || outcome.Gone {
			continue
		}
		if server := answer.File(&outcome.Attr); !outcome.Aside {
			nodeIn(file).attach(server)
		}
	}
	for _, n := range l.unlinked {
		if n.server != nil {
			answer.Gone(n.server)
		}
	}
	l.unlease(answer)
}

// unlease drops the leases that would be wrong about some name.
func (l *landing) unlease(answer *known.Answer) {
	for at := range l.unsure {
		if at.dir.server != nil && l.isNew[at.dir.logged] { // it would be taken to be absent
			answer.Unlease(at.dir.server)
		}
	}
	for i, g := range l.flight.Groups {
		// A name that the server's file system cannot hold would fail each lookup that it went along with.
		for _, at := range namesOf(&g[0].Change) {
			if l.Remarks[i].Errno == linux.ENAMETOOLONG && at.dir.server != nil {
				answer.Unlease(at.dir.server)
			}
		}
	}
}

// attach says which of the server's files a new node has become. server may be nil.
func (n *Node) attach(server *known.File) {
	if n.server != nil || server == nil {
		return
	}
	n.server = server
	n.unnamed = false
	server.View = n
	if n.ino == 0 {
		n.ino = server.ID().Ino
	}
	n.noteAlias()
}

// carry moves n on to a state in which this client's changes have left its contents as they were.
func (n *Node) carry(outcome *replay.FileOutcome) {
	isNew := n.base.ID == record.ID{}
	if n.dir == nil && !isNew {
		n.t.store.Carry(outcome.Before.Stamp(), outcome.Attr.Stamp(), n.path())
	}
	// Of two answers about one folder, the older may come last.
	isLater := n.dir != nil && !outcome.Attr.CTime.Time().Before(n.base.CTime.Time())
	if isNew || isLater || n.base.Stamp() == outcome.Before.Stamp() {
		n.advance(&outcome.Attr)
	}
}

// advance moves n on to a state that this client has brought about.
func (n *Node) advance(a *record.Attr) {
	ctimeOnly := a.MTime == n.base.MTime && a.Stamp() != n.base.Stamp() // a refused change leaves the stamp as it was
	if t := n.times; t != nil && n.pending == nil && t.stamp == n.base.Stamp() && ctimeOnly {
		n.times = &aliasTimes{a.Stamp(), t.mtime, a.CTime, t.atime}
		n.noteAlias()
	}
	if n.own == nil && n.dir == nil {
		n.own = &ownFile{}
	}
	if n.own != nil {
		n.own.mtime = a.MTime
		if n.base.ID == (record.ID{}) {
			n.own.born = a.CTime
		}
	}
	n.knowsXattrs = n.knowsXattrs && n.base.HasXattrs
	n.setBase(a, n.t.server.Load().Run)
}

// concede notes that n is not as this client's changes would have left it, so that the server's times count.
func (n *Node) concede() {
	if n.pending != nil {
		n.pending.foreign = true
	}
}

// showAwaited brings what is still pending in line with a change that programs see only now.
func (l *landing) showAwaited(e *changelog.Entry) {
	if e.Draft != nil {
		return
	}
	n := nodeIn(e.File)
	if e.Kind == record.StepSetXattr {
		n.forgetXattrs()
	}
	for _, file := range e.Files() {
		p, outcome := nodeIn(file).pending, l.Files[file]
		if p == nil || outcome == nil || outcome.Gone {
			continue
		}
		p.ctime = outcome.Attr.CTime
		switch {
		case e.Kind == record.StepSetAttr:
			p.set.HasMode = p.set.HasMode && !e.Set.HasMode
			p.set.HasUID = p.set.HasUID && !e.Set.HasUID
			p.set.HasGID = p.set.HasGID && !e.Set.HasGID
			p.set.HasATime = p.set.HasATime && !e.Set.HasATime
			p.set.HasMTime = p.set.HasMTime && !e.Set.HasMTime
		case file == e.Dir || file == e.NewDir:
			p.set.HasMTime = false
			p.counted = false
		case e.Name != "":
			p.counted = false
			p.moved = false
		}
	}
}

// forgetUnlinked sees to it that nothing more is sent about the files that this client has removed.
func (l *landing) forgetUnlinked() (gone []*changelog.Entry) {
	for _, n := range l.unlinked {
		n.gone = true
		n.removed = true
		gone = append(gone, l.t.log.Forget(n.logged)...)
		if n.server != nil && n.hasAlias() {
			l.t.aliases.removed = append(l.t.aliases.removed, n.server.ID())
		}
	}
	alterations := []record.StepKind{record.StepWrite, record.StepSetAttr, record.StepSetXattr}
	for i, g := range l.flight.Groups {
		if e := g[0]; !l.isMade(i) && nodeIn(e.File).removed && slices.Contains(alterations, e.Kind) {
			l.Verdicts[i] = changelog.Verdict{Fate: changelog.Void}
		}
	}
	return gone
}

// heedRefusals acts on what the refusals say about the server.
func (l *landing) heedRefusals() {
	for i, g := range l.flight.Groups {
		e, verdict := g[0], l.Verdicts[i]
		if verdict.Fate != changelog.Refused {
			continue
		}
		if replay.IsNoRoom(verdict.Err) {
			l.t.roomless[e] = true
		} else {
			l.t.mend(e, verdict.Err)
		}
	}
}

// report logs what has gone wrong, and keeps it for Sync.
func (l *landing) report() {
	t := l.t
	for i, g := range l.flight.Groups {
		e, verdict, remark := g[0], l.Verdicts[i], l.Remarks[i]
		refusals, _ := e.Refusals()
		switch {
		case remark.Conflict != "":
			t.noteConflict(e, remark)
		case verdict.Fate == changelog.Void && verdict.Err != nil && e.Behind:
			t.logger.Warn("conflict: a change has come to nothing", "path", "/"+e.Path(), "err", verdict.Err)
			t.troubles.add(e.Path(), verdict.Err)
		case replay.NeedsMending(verdict.Err):
		case verdict.Fate == changelog.Refused && refusals == 0 && (e.Behind || e.Kind == record.StepWrite):
			t.logger.Error("cannot save; the change is kept in the cache, and will be sent when it can be", "path", "/"+e.Path(), "err", verdict.Err)
		case verdict.Fate == changelog.Made && e.Late && (!e.Behind || refusals > 0):
			t.logger.Info("sent a save that was held", "path", "/"+e.Path())
		}
	}
}
