//go:build linux

package calls

// The records that make one change each. Every one is carried out as a batch.
// Unlike a Batch, it is not remembered if it fails, and a repeat is answered
// with the attributes as they then are.

import (
	"errors"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/journal"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// noState is a stamp that no file has, since theirs are odd.
const noState record.Stamp = 2

// commitOne carries out a batch that stands for a record, unless that has been done.
func (c *call) commitOne(b *record.Batch, single journal.Single) error {
	if c.turn.Phase == once.Done {
		return nil
	}
	single.File = b.Steps[0].File
	if err := c.commit(b, &single); err != nil {
		return err
	}
	return firstFailure(&b.Reply)
}

func oneStep(step record.Step, files ...record.Operand) *record.Batch {
	return &record.Batch{Files: files, Steps: []record.Step{step}}
}

// asOperand names a folder that the record has found already.
func (c *call) asOperand(d folder) record.Operand {
	path, _ := host.Within(c.Prefix, d.path)
	return record.Operand{Ref: record.Ref{Path: path, ID: d.id}}
}

// folderFor finds the folder in which a record changes a name.
func (c *call) folderFor(ref record.Ref, name string) (folder, error) {
	if err := host.CheckName(name); err != nil {
		return folder{}, err
	}
	return c.folder(ref)
}

// report says how a name and its folder now stand.
func (c *call) report(d folder, name string, reply *record.Changed) (*record.Attr, error) {
	dir, file, err := c.look(d, name)
	if len(reply.Dirs) == 0 || reply.Dirs[0].ID != dir.ID {
		reply.Dirs = append(reply.Dirs, dir)
	}
	return file, err
}

// carried returns the state whose contents a file still has, or zero.
func (c *call) carried(now *record.Attr) record.Stamp {
	if now == nil || now.Stamp() != c.turn.After {
		return 0
	}
	return c.turn.Before
}

func (c *call) make(r *record.Make) error {
	d, err := c.folderFor(r.Dir, r.Name)
	if err != nil {
		return err
	}
	defer d.fd.Close()
	owner := record.Set{HasUID: r.Owner.HasUID, HasGID: r.Owner.HasGID, UID: r.Owner.UID, GID: r.Owner.GID}
	step := record.Step{Kind: record.StepMake, File: 2, Dir: 1, Name: r.Name, Mode: r.Mode, Target: r.Target, RDev: r.RDev, Pin: r.Pin, Set: owner}
	if err := c.commitOne(oneStep(step, c.asOperand(d)), journal.Single{}); err != nil {
		return err
	}
	r.Reply.File, err = c.report(d, r.Name, &r.Reply)
	return err
}

func (c *call) link(r *record.Link) error {
	d, err := c.folderFor(r.Dir, r.Name)
	if err != nil {
		return err
	}
	defer d.fd.Close()
	step := record.Step{Kind: record.StepLink, File: 2, Dir: 1, Name: r.Name}
	if err := c.commitOne(oneStep(step, c.asOperand(d), record.Operand{Ref: r.File}), journal.Single{}); err != nil {
		return err
	}
	r.Reply.File, err = c.report(d, r.Name, &r.Reply)
	r.Reply.Before = c.carried(r.Reply.File)
	return err
}

func (c *call) remove(r *record.Remove) error {
	d, err := c.folderFor(r.Dir, r.Name)
	if err != nil {
		return err
	}
	defer d.fd.Close()
	survivor := host.None
	if r.Linked != (record.ID{}) {
		if fd, a, err := c.Tree.Find(d.fd, r.Name, r.Linked); err == nil {
			defer fd.Close()
			if a.Mode.IsRegular() && a.NLink > 1 {
				survivor = fd
			}
		}
	}
	step := record.Step{Kind: record.StepRemove, File: 2, Dir: 1, Name: r.Name, IsDir: r.IsDir}
	b := oneStep(step, c.asOperand(d), record.Operand{Dir: 1, Name: r.Name})
	if err := c.commitOne(b, journal.Single{Survives: survivor != host.None}); err != nil {
		return err
	}
	if now, err := c.attr(survivor); err == nil {
		r.Reply.Old = &now
		r.Reply.Before = c.carried(&now)
	}
	r.Reply.File, err = c.report(d, r.Name, &r.Reply)
	return err
}

func (c *call) rename(r *record.Rename) error {
	from, err := c.folderFor(r.Dir, r.Name)
	if err != nil {
		return err
	}
	defer from.fd.Close()
	to, err := c.folderFor(r.NewDir, r.NewName)
	if err != nil {
		return err
	}
	defer to.fd.Close()
	victim := record.Operand{Dir: 2, Name: r.NewName, Stamp: max(r.Seen, noState)}
	step := record.Step{
		Kind: record.StepRename, File: 3, Dir: 1, Name: r.Name, NewDir: 2, NewName: r.NewName, Victim: 4,
		NoReplace: r.NoReplace, Exchange: r.Exchange, Guard: r.Guard,
	}
	b := oneStep(step, c.asOperand(from), c.asOperand(to), record.Operand{Dir: 1, Name: r.Name}, victim)
	if err := c.commitOne(b, journal.Single{}); err != nil {
		return err
	}
	r.Reply.Old, err = c.report(from, r.Name, &r.Reply)
	if err != nil {
		return err
	}
	r.Reply.File, err = c.report(to, r.NewName, &r.Reply)
	r.Reply.Before = c.carried(r.Reply.File)
	r.Reply.Conflict = attic.ConflictID(c.turn.Conflict).String()
	return err
}

func (c *call) setAttr(r *record.SetAttr) error {
	return c.alter(r.File, record.Step{Kind: record.StepSetAttr, Set: r.Set}, &r.Reply)
}

func (c *call) setXattr(r *record.SetXattr) error {
	step := record.Step{Kind: record.StepSetXattr, Xattr: r.Xattr, Create: r.Create, Replace: r.Replace, Remove: r.Remove}
	return c.alter(r.File, step, &r.Reply)
}

// alter changes a file, but not its contents.
func (c *call) alter(ref record.Ref, step record.Step, reply *record.Changed) error {
	h, err := c.file(&ref)
	if err != nil {
		return err
	}
	defer h.release()
	step.File = 1
	ref.ID = h.id
	if err := c.commitOne(oneStep(step, record.Operand{Ref: ref}), journal.Single{}); err != nil {
		return err
	}
	reply.File = c.review(h, ref.Path)
	reply.Before = c.carried(reply.File)
	return nil
}

func (c *call) commitTmp(r *record.CommitTmp) error {
	if err := c.commitOrCreate(r); err != nil {
		return err
	}
	c.dropTmp(r.Tmp)
	r.Reply.Conflict = attic.ConflictID(c.turn.Conflict).String()
	h, err := c.file(&r.File)
	if err != nil { // the commit stands, even if the file has gone since
		return nil
	}
	defer h.release()
	if now := c.review(h, r.File.Path); now != nil {
		r.Reply.File = *now
		r.Reply.Before = c.carried(now)
	}
	return nil
}

func (c *call) commitOrCreate(r *record.CommitTmp) error {
	write := record.Step{
		Kind: record.StepWrite, File: 1, Policy: r.Policy, Keep: r.Keep, Size: r.Size, Extents: r.Extents,
		Resized: r.Resized, Override: r.Override, Locked: r.Locked != 0, Set: r.Set,
	}
	withUpload := func(b *record.Batch) *record.Batch {
		b.Tmp = r.Tmp
		b.Sum = record.SumWrites([]record.Sum{r.Sum})
		b.Session = r.Locked
		return b
	}
	keptAside := r.Base != 0 && (r.Policy == record.Win || r.Policy == record.Yield)
	if r.Create != 0 && !keptAside && c.isAbsent(r.File) {
		dir, name := host.Split(r.File.Path)
		create := record.Step{Kind: record.StepMake, File: 2, Dir: 1, Name: name, Mode: p9.ModeRegular | r.Create.Permissions(), Whole: true}
		whole := write
		whole.File = 2
		b := &record.Batch{Files: []record.Operand{{Ref: record.Ref{Path: dir}}}, Steps: []record.Step{create, whole}}
		err := c.commitOne(withUpload(b), journal.Single{})
		if refusal, ok := errors.AsType[*record.Error](err); !ok || unix.Errno(refusal.Errno) != unix.EEXIST {
			return err
		}
	}
	file := record.Operand{Ref: r.File, Stamp: r.Base}
	if c.turn.Phase == once.Undone && c.turn.Before == r.Base && r.Base != 0 {
		file.Stamp = c.turn.After
	}
	return c.commitOne(withUpload(oneStep(write, file)), journal.Single{Base: r.Base})
}

// isAbsent reports whether nothing is at the path of a Ref that means whatever is there.
func (c *call) isAbsent(ref record.Ref) bool {
	h, err := c.file(&ref)
	if err == nil {
		h.release()
	}
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR)
}

// review returns a file's attributes after a change, leased if it is still at its path.
func (c *call) review(h *held, at string) *record.Attr {
	dir, name := host.Split(at)
	if c.s.holder != nil {
		if d, err := c.folder(record.Ref{Path: dir}); err == nil {
			defer d.fd.Close()
			self, file, err := c.look(d, name)
			if name == "" {
				file = &self
			}
			if err == nil && file != nil && file.ID == h.id {
				return file
			}
		}
	}
	if a, err := c.attr(h.fd); err == nil {
		return &a
	}
	return nil
}
