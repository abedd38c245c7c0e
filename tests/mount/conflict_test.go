//go:build linux

package mount

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestTheLastToCloseWinsAndTheOtherVersionIsKept(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		rig.WriteFile(t, a.at("f"), "base")
		f := open(t, a.at("f"), os.O_WRONLY|os.O_TRUNC)
		write(t, f, "last")
		rig.WriteFile(t, b.at("f"), "first to close")
		must(t, f.Close())
		wantFile(t, b.at("f"), "last")
		wantFile(t, a.at("f"), "last")
		s.wantConflicts("first to close")
		listed := s.Run("conflicts", a.Dir)
		if !strings.Contains(listed, "/f") || !strings.Contains(a.Log(), "conflict") || !strings.Contains(s.server.Log(), "conflict") || a.status().Conflicts != 1 {
			t.Errorf("the conflict is not listed, logged and counted:\n%s\n%s", listed, a.Log())
		}
	})
}

func TestAPatchThatWinsIsNotMixedWithTheOtherVersion(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		base, other := rig.Random(1, 2<<20), rig.Random(2, 2<<20)
		for name, save := range map[string]func(*testing.T, string){
			"in place": func(t *testing.T, path string) { rig.WriteFile(t, path, other) },
			"by rename": func(t *testing.T, path string) {
				rig.WriteFile(t, path+".tmp", other)
				must(t, os.Rename(path+".tmp", path))
			},
		} {
			t.Run(name, func(t *testing.T) {
				s := newSite(t)
				rig.WriteFile(t, s.at("f"), base)
				a, b := s.mount(), s.mount()
				f := open(t, a.at("f"), os.O_RDWR)
				readAt(t, f, 0, 10)
				write(t, f, "patched")
				save(t, b.at("f"))
				must(t, f.Close())
				want := slices.Concat([]byte("patched"), base[7:])
				wantFile(t, s.at("f"), want)
				wantFile(t, a.at("f"), want)
				s.wantConflicts(string(other))
			})
		}
	})
}

func TestSavesThroughTemporaryNamesKeepTheOneThatLost(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		a.sh("echo base >f; echo mine >a.tmp")
		b.sh("echo theirs >b.tmp; mv b.tmp f")
		a.sh("mv a.tmp f")
		wantFile(t, b.at("f"), "mine\n")
		b.sh("echo later >b.tmp; mv b.tmp f")
		s.wantConflicts("theirs\n")
	})
}

func TestAnothersChmodOrRenameIsNoConflict(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		rig.WriteFile(t, a.at("f"), rig.Random(1, 5000))
		f := open(t, a.at("f"), os.O_WRONLY|os.O_TRUNC)
		write(t, f, "edited")
		b.sh("chmod 600 f; mv f g")
		must(t, f.Close())
		wantFile(t, b.at("g"), "edited")
		s.wantConflicts()
	})
}

func TestASaveToAFileThatAnotherRemovedIsKept(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		rig.WriteFile(t, a.at("f"), "base")
		f := open(t, a.at("f"), os.O_WRONLY|os.O_TRUNC)
		write(t, f, "orphan")
		b.sh("rm f")
		must(t, f.Close())
		wantAbsent(t, a.at("f"))
		s.wantConflicts("orphan")
	})
}
