//go:build linux

package fsys_test

import (
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func makeIn(dir record.Ref, name string, mode p9.FileMode) *record.Batch {
	return &record.Batch{
		Files: []record.Operand{{Ref: dir}},
		Steps: []record.Step{{Kind: record.StepMake, File: 2, Dir: 1, Name: name, Mode: mode}},
	}
}

func TestABatchWaitsForAllThatItNames(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		batch func(*scene) *record.Batch
		want  string
	}{
		"a folder": {func(s *scene) *record.Batch { return makeIn(s.d, "new", p9.ModeRegular) }, "d"},
		"a file": {func(s *scene) *record.Batch {
			chmod := record.Step{Kind: record.StepSetAttr, File: 1, Set: record.Set{HasMode: true, Mode: 0o600}}
			return &record.Batch{Files: []record.Operand{{Ref: s.f}}, Steps: []record.Step{chmod}}
		}, "d"},
		"a folder that it adopts": {func(s *scene) *record.Batch {
			b := makeIn(s.d, "sub", p9.ModeDirectory|0o755)
			b.Steps[0].Adopt = true
			return b
		}, "d d/sub"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t)
			s.takeAll()
			s.asks(s.mount.sends(tc.batch(s)), tc.want)
		})
	}
}

func TestAFolderThatABatchMakesIsDelegated(t *testing.T) {
	s := newScene(t)
	b := makeIn(s.d, "new", p9.ModeDirectory|0o755)
	s.holder.ok(b)
	if len(b.Reply.Files) != 2 || !b.Reply.Files[0].Attr.Sole || !b.Reply.Files[1].Attr.Sole {
		t.Errorf("%+v", b.Reply)
	}
}

func TestTwoHoldersWhoseBatchesNameEachOthersFoldersGoOn(t *testing.T) {
	s := newScene(t)
	a, b := s.holder, s.keeper(4)
	a.take("d")
	e := record.Ref{Path: "e", ID: b.list("e").Reply.Dir.ID}
	b.take("e")
	first := start(a.sends(makeIn(e, "from a", p9.ModeRegular)))
	recall, number := b.awaitOwed()
	b.ok(makeIn(s.d, "from b", p9.ModeRegular)) // it was on its way, so the answer comes after it
	stillWaits(a.client, first)
	b.answer(recall, number)
	must(t, <-first)
	s.holds("d/from b", nil)
	s.holds("e/from a", nil)
}

func TestManyFoldersAreGrantedAndGivenBackAtOnce(t *testing.T) {
	s := newScene(t)
	var folders []uint64
	before := len(s.files)
	idle := s.rig.holder(4)
	for i := range 500 {
		name := fmt.Sprint("e/", i)
		must(t, os.Mkdir(s.path(name), 0o755))
		idle.list(name)
		folders = append(folders, s.holder.list(name).Reply.Dir.ID.Ino)
	}
	idle.ok(new(record.Bye))
	s.disconnect(before)
	if got := s.holder.delegate(folders...); !slices.Equal(got, folders) {
		t.Error(len(got), "were granted")
	}
	s.holder.ok(&record.Release{Session: s.holder.info.Session, Folders: folders})
	if n := s.Stats()["delegations"]; n != 0 {
		t.Error(n, "are left")
	}
}
