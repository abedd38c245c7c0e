package rig

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
)

var (
	staticBuild = sync.OnceValues(func() (string, error) { return build("static", "CGO_ENABLED=0") })
	testBuild   = sync.OnceValues(func() (string, error) {
		if ready := os.Getenv("LBFS"); ready != "" {
			return exec.LookPath(ready)
		}
		if Race() {
			return build("race", "CGO_ENABLED=1", "-race")
		}
		return staticBuild()
	})
)

// Race reports whether this program has the race detector, and so the binary too.
func Race() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// StaticBinary returns a build that needs no libraries, as a virtual machine's guest may have none.
func (r *Rig) StaticBinary() string {
	r.t.Helper()
	path := filepath.Join(r.Mkdir("static"), "lbfs")
	install(r.t, staticBuild, path)
	return path
}

// ModuleRoot returns the top of the source tree.
func ModuleRoot() (string, error) {
	out, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}").Output()
	if err != nil {
		return "", fmt.Errorf("finding the source tree; run from inside it, or set $LBFS: %w", err)
	}
	return strings.TrimSpace(string(out)), nil
}

// build keeps one binary of each kind per source tree, so that only the first
// of several test processes has to link it.
func build(kind, cgo string, flags ...string) (string, error) {
	root, err := ModuleRoot()
	if err != nil {
		return "", err
	}
	touchSources(root)
	sum := sha256.Sum256([]byte(root))
	dir, err := buildFolder(fmt.Sprintf("%x-%s", sum[:4], kind))
	if err != nil {
		return "", err
	}
	binary := filepath.Join(dir, "lbfs")
	return binary, withLock(dir, func() error { return compile(root, binary, cgo, flags...) })
}

// buildFolder returns a folder of this user's that outlasts the test.
func buildFolder(name string) (string, error) {
	dir := filepath.Join(os.TempDir(), fmt.Sprintf("lbfs-build-%d-%s", os.Getuid(), name))
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	if info, err := os.Lstat(dir); err != nil || int(info.Sys().(*syscall.Stat_t).Uid) != os.Getuid() {
		return "", fmt.Errorf("%s belongs to another user", dir)
	}
	return dir, nil
}

func compile(root, binary, cgo string, flags ...string) error {
	cmd := exec.Command("go", slices.Concat([]string{"build", "-buildvcs=false", "-o", binary}, flags, []string{"./cmd/lbfs"})...)
	cmd.Dir = root
	cmd.Env = append(os.Environ(), cgo)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building lbfs: %w\n%s", err, out)
	}
	return os.Chmod(binary, 0o755)
}

// touchSources lists the source folders. That tells go test that its cached
// result depends on them, which it cannot see from the test's imports.
func touchSources(root string) {
	_ = filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && path != root && strings.HasPrefix(d.Name(), ".") {
			return fs.SkipDir
		}
		return nil
	})
}

// install puts a build where any user can run it and no later build replaces it.
func install(t T, built func() (string, error), path string) {
	t.Helper()
	binary, err := built()
	check(t, err)
	binary, err = filepath.EvalSymlinks(binary)
	check(t, err)
	check(t, withLock(filepath.Dir(binary), func() error {
		if os.Link(binary, path) == nil {
			return nil
		}
		// A copy that we wrote ourselves could be "text file busy" in a forked child.
		if out, err := exec.Command("install", "-m", "755", binary, path).CombinedOutput(); err != nil {
			return errors.New(string(out) + err.Error())
		}
		return nil
	}))
}

func withLock(dir string, f func() error) error {
	lock, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	return f()
}
