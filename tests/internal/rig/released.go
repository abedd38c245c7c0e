package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
)

// firstRelease is the commit of the oldest lbfs that this one must work with.
const firstRelease = "4538916"

var errNoHistory = errors.New("the source tree lacks its git history")

var releasedBuild = sync.OnceValues(func() (string, error) {
	dir, err := buildFolder(firstRelease)
	if err != nil {
		return "", err
	}
	binary := filepath.Join(dir, "lbfs")
	return binary, withLock(dir, func() error {
		if _, err := os.Stat(binary); err == nil {
			return nil
		}
		return buildCommit(firstRelease, binary)
	})
})

// buildCommit builds lbfs as it was. The binary appears only once it is whole.
func buildCommit(commit, binary string) error {
	root, err := ModuleRoot()
	if err != nil {
		return err
	}
	scratch, err := os.MkdirTemp(filepath.Dir(binary), "source-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	archive := filepath.Join(scratch, "source.tar")
	out, err := exec.Command("git", "-c", "safe.directory="+root, "-C", root, "archive", "-o", archive, commit).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%w: %w: %s", errNoHistory, err, out)
	}
	if out, err := exec.Command("tar", "-xf", archive, "-C", scratch).CombinedOutput(); err != nil {
		return fmt.Errorf("unpacking %s: %w: %s", commit, err, out)
	}
	built := filepath.Join(scratch, "built")
	if err := compile(scratch, built, "CGO_ENABLED=0"); err != nil {
		return err
	}
	return os.Rename(built, binary)
}

// Released returns a copy of r whose lbfs is the first release. That is built
// once from the git history, without which the test is skipped.
func (r *Rig) Released() *Rig {
	r.t.Helper()
	if _, err := releasedBuild(); errors.Is(err, errNoHistory) {
		Skip(r.t, "needs commit %s: %v", firstRelease, err)
	}
	dir := r.Mkdir("released")
	old := r.With("PATH=" + dir + ":" + os.Getenv("PATH"))
	old.Bin = filepath.Join(dir, "lbfs")
	install(r.t, releasedBuild, old.Bin)
	return old
}
