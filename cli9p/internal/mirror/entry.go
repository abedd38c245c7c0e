package mirror

import (
	"context"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// ErrInTheWay is the failure of a file that KeepTypes keeps out.
var ErrInTheWay = refusal(linux.EEXIST, "a file of another type is in the way; remove it first")

var (
	errSetuid = refusal(linux.EPERM, "copied without its setuid and setgid bits, as its owner is not kept")
	errDevice = refusal(linux.EPERM, "devices and sockets are not fetched")
)

// A leader is the first name under which a file with several is copied.
type leader struct {
	name, path string
	kept       record.ID // of the destination's file, if that stays
	arrived    *task
}

func isDevice(m p9.FileMode) bool { return m.IsBlockDevice() || m.IsCharacterDevice() }

// copies reports whether files of a type are copied.
func (j *Job) copies(m p9.FileMode) bool {
	switch {
	case m.IsSymlink():
		return j.Links
	case isDevice(m):
		return j.Devices
	case m.IsNamedPipe() || m.IsSocket():
		return j.Specials
	}
	return true
}

// objection returns why p cannot be copied, or nil.
func (j *Job) objection(p *pair, c Change) *Failure {
	switch mode := p.src.Mode; {
	case mode.FileType() == 0:
		return j.ofSource(p.src.Path, files.ErrIrregular)
	case j.KeepTypes && c.Action != Keep && p.dst.Exists() && !p.dst.Mode.IsRegular() && !p.dst.Mode.IsSymlink():
		return j.ofDest(p.dst.Path, ErrInTheWay)
	case j.Distrust && (isDevice(mode) || mode.IsSocket()):
		return j.ofDest(p.dst.Path, errDevice)
	}
	return nil
}

// decide says what is to be done about a file other than a folder.
func (j *Job) decide(p *pair) Change {
	c := j.compare(p)
	if !p.src.Mode.IsRegular() {
		c.Contents = !c.New && (p.src.Target != p.dst.Target || isDevice(p.src.Mode) && p.src.RDev != p.dst.RDev)
		if c.New || c.Contents {
			c.Action = Create
		}
		return c
	}
	c.Contents = p.differs
	byTime := j.Check == ByTime || j.Check == BySeconds
	if c.New || c.Size || c.Contents || j.Check == Never || byTime && !j.sameTime(p) {
		c.Action = Send
	}
	return c
}

// visitFile deals with a name whose source is not a folder.
func (j *Job) visitFile(ctx context.Context, in *folder, p *pair) {
	if !j.copies(p.src.Mode) || isDevice(p.src.Mode) && j.uid != 0 && !j.KeepTypes {
		j.tell(j.OnChange, Change{Name: p.name, Attr: p.src.Attr, Action: Skip})
		return
	}
	c := j.decide(p)
	if failure := j.objection(p, c); failure != nil {
		j.fail(ctx, failure)
		return
	}
	var cleared *task
	if p.dst.Mode.IsDir() {
		var ok bool
		if cleared, ok = j.makeWay(ctx, in, p); !ok {
			return
		}
		p.dst.Attr = record.Attr{}
	}
	arrived := newTask()
	if j.HardLinks && p.src.NLink > 1 {
		if first := j.leaders[p.src.ID]; first != nil {
			j.follow(ctx, in, p, c, first, cleared)
			return
		}
		j.leaders[p.src.ID] = &leader{name: p.name, path: p.dst.Path, arrived: arrived}
		if c.Action == Keep {
			j.leaders[p.src.ID].kept = p.dst.ID
		}
	}
	if c.Action != Keep {
		c.Succeeds = func() bool { return arrived.succeeds() || p.placed }
	}
	j.tell(j.OnChange, c)
	switch c.Action {
	case Send:
		j.Total.Add(p.src.Size)
		j.send(ctx, postponed{in, p, c, arrived, []*task{j.use(ctx, in), cleared}})
	case Create:
		j.startAs(ctx, arrived, p.dst.Path, func() error { return j.create(ctx, in, p) }, j.use(ctx, in), cleared)
	default:
		j.Unchanged.Add(1)
		if c.Alters() {
			j.startAs(ctx, arrived, p.dst.Path, func() error { return j.adjust(ctx, p, p.dst, c) })
		} else {
			arrived.ok = true
			close(arrived.done)
		}
	}
}

// follow makes p another name of the file that first has brought.
func (j *Job) follow(ctx context.Context, in *folder, p *pair, c Change, first *leader, cleared *task) {
	if p.dst.NLink > 1 && p.dst.ID == first.kept {
		j.Unchanged.Add(1)
		j.tell(j.OnChange, Change{Name: p.name, Attr: p.src.Attr})
		return
	}
	c.Action = Link
	c.LinkTo = first.name
	linked := newTask()
	c.Succeeds = linked.succeeds
	j.tell(j.OnChange, c)
	usable := j.use(ctx, in)
	link := func() error {
		in.renamed.Store(true)
		err := j.Dest.Link(ctx, first.path, p.dst.Path, p.dst.Exists())
		if err == nil {
			j.Files.Add(1)
		}
		return err
	}
	j.followers = append(j.followers, func() { j.startAs(ctx, linked, p.dst.Path, link, usable, cleared, first.arrived) })
}

// made describes the file that has just been made for p.
func (j *Job) made(p *pair) File {
	return File{Path: p.dst.Path, Attr: record.Attr{Mode: j.modeFor(p), Target: p.src.Target, RDev: p.src.RDev}}
}

func (j *Job) create(ctx context.Context, in *folder, p *pair) error {
	in.renamed.Store(true)
	if err := j.Dest.Make(ctx, j.made(p), j.setFor(p), p.dst.Exists()); err != nil {
		return err
	}
	p.placed = true
	j.Files.Add(1)
	return j.writeXattrs(ctx, j.made(p), p.xattrs, nil)
}

// carry copies a regular file.
func (j *Job) carry(ctx context.Context, in *folder, p *pair, c Change, twin File) error {
	var progress meter
	got, err := j.Carrier.Carry(ctx, &Transfer{
		Src: p.src, Dst: p.dst, Twin: twin, Crowded: in.crowded, Set: j.setFor(p),
		Progress: func(n int64) { j.Bytes.Add(progress.add(n, p.src.Size)) },
	})
	j.Bytes.Add(-min(progress.Load(), p.src.Size))
	if !got.InPlace {
		in.renamed.Store(true)
	}
	if err != nil {
		return j.ofCarrier(p, err)
	}
	p.placed = true
	j.Total.Add(got.Size - p.src.Size)
	j.Bytes.Add(got.Size)
	j.Files.Add(1)
	c.Attr.Size = got.Size
	j.tell(j.OnSent, c)

	if j.Distrust && j.Perms && p.src.Mode&SetID != 0 {
		got.Flaw = errSetuid
	}
	j.fail(ctx, j.ofDest(p.dst.Path, got.Flaw))
	if !got.InPlace {
		p.present = nil
	}
	return j.writeXattrs(ctx, j.made(p), p.xattrs, p.present)
}

// A meter counts the bytes of all attempts at a file.
type meter struct{ atomic.Int64 }

// add returns how much of n is within the first size bytes.
func (m *meter) add(n, size int64) int64 {
	now := m.Add(n)
	return min(now, size) - min(now-n, size)
}
