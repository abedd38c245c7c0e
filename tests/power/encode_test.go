//go:build linux

package power

import (
	"maps"
	"path"
	"slices"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func split(name string) (dir, base string) { return path.Dir("/" + name)[1:], path.Base(name) }

// stepOf returns the parts of a step that are not slots. t is the tree before it.
func stepOf(o op, t *tree) record.Step {
	_, name := split(o.Path)
	_, newName := split(o.To)
	switch o.Kind {
	case opCreate:
		return record.Step{Kind: record.StepMake, Name: name, Mode: p9.ModeRegular | 0o644}
	case opMkdir:
		return record.Step{Kind: record.StepMake, Name: name, Mode: p9.ModeDirectory | 0o755}
	case opSymlink:
		return record.Step{Kind: record.StepMake, Name: name, Mode: p9.ModeSymlink | 0o777, Target: o.text()}
	case opLink:
		return record.Step{Kind: record.StepLink, Name: newName}
	case opRemove:
		return record.Step{Kind: record.StepRemove, Name: name, Exact: true, IsDir: t.at(o.Path).mode.IsDir()}
	case opRename, opExchange:
		return record.Step{Kind: record.StepRename, Name: name, NewName: newName, Exact: true, Exchange: o.Kind == opExchange}
	case opChmod:
		return record.Step{Kind: record.StepSetAttr, Set: record.Set{HasMode: true, Mode: p9.FileMode(o.mode())}}
	case opTouch:
		return record.Step{Kind: record.StepSetAttr, Set: record.Set{HasMTime: true, MTime: record.Time{Sec: o.mtime()}}}
	case opXattr:
		return record.Step{Kind: record.StepSetXattr, Xattr: record.Xattr{Name: xattrName, Value: []byte(o.text())}}
	}
	write := record.Step{Kind: record.StepWrite, Size: int64(o.Len), Extents: []record.Range{{Len: int64(o.Len)}}}
	switch o.Kind {
	case opAppend:
		write.Policy = record.Append
	case opPatch:
		write.Extents[0].Off = int64(o.Off)
		write.Keep = int64(len(t.at(o.Path).data))
		write.Size = max(write.Keep, write.Span())
	}
	return write
}

// batchOf returns a story as one batch, and the uploads that must come before it.
func batchOf(s *story, seq uint64) (*record.Batch, []record.Record) {
	b := &record.Batch{Once: record.Once{Seq: seq, Floor: seq}, Tmp: record.Tmp(seq), Files: []record.Operand{{}}}
	slots := map[int]record.Slot{} // by node
	for _, name := range slices.Sorted(maps.Keys(s.trees[0].names)) {
		b.Files = append(b.Files, record.Operand{Ref: record.Ref{Path: name}})
		slots[s.trees[0].names[name]] = record.Slot(len(b.Files))
	}
	last := record.Slot(len(b.Files))
	var uploads []record.Record
	var sums []record.Sum
	var span int64
	for i, o := range s.ops {
		t := s.trees[i]
		slotAt := func(name string) record.Slot {
			if !t.has(name) {
				return 0
			}
			return slots[t.names[name]]
		}
		folderOf := func(name string) record.Slot { return max(1, slotAt(path.Dir(name))) }
		step := stepOf(o, t)
		step.File = slotAt(o.Path)
		switch step.Kind {
		case record.StepMake:
			last++
			slots[len(t.nodes)] = last
			step.File = last
			step.Dir = folderOf(o.Path)
			step.Whole = o.Seed%2 == 0 && i+1 < len(s.ops) && s.ops[i+1].Kind == opSave && s.ops[i+1].Path == o.Path
		case record.StepLink:
			step.Dir = folderOf(o.To)
		case record.StepRemove:
			step.Dir = folderOf(o.Path)
		case record.StepRename:
			step.Dir = folderOf(o.Path)
			step.NewDir = folderOf(o.To)
			step.Victim = slotAt(o.To)
		case record.StepWrite:
			off := step.Extents[0].Off
			writes, sum := upload(b.Tmp, span+off, off, o.data())
			uploads = append(uploads, writes...)
			sums = append(sums, sum)
			span += step.Span()
		}
		b.Steps = append(b.Steps, step)
	}
	b.Sum = record.SumWrites(sums)
	return b, uploads
}

// recordsOf returns the records with which a released client makes a change. t is the tree before it.
func recordsOf(o op, t *tree, seq uint64) []record.Record {
	s, once := stepOf(o, t), record.Once{Seq: seq, Floor: seq}
	dirPath, _ := split(o.Path)
	newDirPath, _ := split(o.To)
	file, dir, newDir := record.Ref{Path: o.Path}, record.Ref{Path: dirPath}, record.Ref{Path: newDirPath}
	switch s.Kind {
	case record.StepMake:
		return []record.Record{&record.Make{Once: once, Dir: dir, Name: s.Name, Mode: s.Mode, Target: s.Target}}
	case record.StepLink:
		return []record.Record{&record.Link{Once: once, File: file, Dir: newDir, Name: s.Name}}
	case record.StepRemove:
		return []record.Record{&record.Remove{Once: once, Dir: dir, Name: s.Name, IsDir: s.IsDir}}
	case record.StepRename:
		return []record.Record{&record.Rename{Once: once, Dir: dir, Name: s.Name, NewDir: newDir, NewName: s.NewName, Exchange: s.Exchange}}
	case record.StepSetAttr:
		return []record.Record{&record.SetAttr{Once: once, File: file, Set: s.Set}}
	case record.StepSetXattr:
		return []record.Record{&record.SetXattr{Once: once, File: file, Xattr: s.Xattr}}
	}
	off := s.Extents[0].Off
	writes, sum := upload(record.Tmp(seq), off, off, o.data())
	return append(writes, &record.CommitTmp{
		Once: once, Tmp: record.Tmp(seq), File: file, Policy: s.Policy, Keep: s.Keep, Size: s.Size, Extents: s.Extents, Sum: sum,
	})
}
