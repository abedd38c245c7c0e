//go:build linux

package backup

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestInterruptedRestoreIsFinishedByTheNext(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			s := started(t, 2)
			s.shell("chmod 750 data; chmod 751 data/sub; touch -d 2001-02-03 data data/sub")
			s.save()
			line := s.BehindLine(rig.Shape{Down: 4e6})
			restore := s.Rig.Start(s.Bin, "backup", "restore", "latest", "out")
			restore.Await("a folder", func() bool {
				_, err := os.Stat(s.Home + "/out/data/sub")
				return err == nil
			})
			restore.Signal(signal)
			restore.Wait()
			line.SetShape(rig.Shape{})

			s.Run("backup", "restore", "latest", "out")
			const describe = `; find . -printf '%p %m %T@\n' | sort; cksum big`
			if want, got := s.shell("cd data"+describe), s.shell("cd out/data"+describe); got != want {
				t.Errorf("want:\n%s\ngot:\n%s", want, got)
			}
		})
	}
}

func TestRestoreIntoAReadOnlyFolder(t *testing.T) {
	s := newSite(t, 2)
	user := s.Join("user", rig.Nobody)
	s.Start()
	shell := func(script string) string { return user.Must("sh", "-ec", script) }
	shell(`mkdir -p data/files data/folders/sub data/links; echo a >data/files/a; echo b >data/b; ln data/b data/links/b
		chmod 555 data/files data/folders data/links`)
	const describe = `find data -printf '%p %m %n\n' | sort; cat data/files/a`
	want := shell(describe)
	user.Run("backup", "save", "data")

	shell("cd data; chmod u+w files folders links; rm -r files/a folders/sub links/b; chmod u-w files folders links")
	user.Run("backup", "restore", "latest", ".")
	shell("echo changed >data/files/a")
	user.Run("backup", "restore", "--overwrite", "latest", ".", "data/files/a")
	if got := shell(describe); got != want {
		t.Errorf("want:\n%s\ngot:\n%s", want, got)
	}
}

func TestRestoreInPlaceOfWhatWasSavedUnderARelativeName(t *testing.T) {
	s := newSite(t, 2)
	user := s.Join("user", rig.Nobody) // who cannot write to the root folder if this fails
	s.Start()
	user.Must("sh", "-ec", "mkdir data; echo a >data/a")
	user.Run("backup", "save", "data")
	user.Must("rm", "data/a")
	home, err := filepath.EvalSymlinks(user.Home)
	s.check(err)
	s.fails(user, "backup restore latest / "+home+"/data/a", 1, "would become /data/a", "give "+home+" as OUT")
	user.Run("backup", "restore", "latest", home, home+"/data/a")
	user.Must("test", "-f", "data/a")
}

func TestRestoreFetchesNothingOfOtherSnapshots(t *testing.T) {
	s := started(t, 2)
	s.save()
	s.check(os.RemoveAll(s.data))
	s.write("small", rig.Random(2, 1000))
	s.save()
	// Its two packs have 8 KiB each and are read twice. The other snapshot's three indexes would take 192 KiB.
	if got := s.restores("latest", s.data).Received; got > 140e3 {
		t.Errorf("a file of 1,000 bytes cost %d", got)
	}
}
