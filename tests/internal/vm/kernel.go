//go:build linux

package vm

import (
	"bytes"
	"cmp"
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

// guestModules are loaded at boot, after the modules that they depend on.
var guestModules = []string{
	"virtio_pci", "virtio_console", "virtio_net", "9pnet_virtio", "9pnet_fd", "9p", "vsock_loopback",
}

// Package returns the name of the Debian package that the guest's kernel comes from.
func Package() string { return cmp.Or(os.Getenv("LBFS_TEST_KERNEL"), "linux-image-amd64") }

// cachedKernel returns a folder with "vmlinuz" and "modules", whose entries sort in loading order.
func cachedKernel() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "lbfs-test-kernels", Package())
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return "", err
	}
	scratch, err := os.MkdirTemp(filepath.Dir(dir), "unpacking-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(scratch)
	if err := download(scratch); err != nil {
		return "", err
	}
	if err := pick(filepath.Join(scratch, "deb"), filepath.Join(scratch, "kept")); err != nil {
		return "", err
	}
	// Another test process may have got there first.
	if err := os.Rename(filepath.Join(scratch, "kept"), dir); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	return dir, nil
}

var imageDependency = regexp.MustCompile(`Depends: (linux-image-\S+)`)

// download unpacks the package, or the one that it stands for, into dir/deb.
func download(dir string) error {
	name := Package()
	depends, err := output(dir, "apt-cache", "depends", name)
	if err != nil {
		return err
	}
	if m := imageDependency.FindSubmatch(depends); m != nil {
		name = string(m[1])
	}
	if _, err := output(dir, "apt-get", "download", name); err != nil {
		return err
	}
	debs, _ := filepath.Glob(filepath.Join(dir, "*.deb"))
	if len(debs) != 1 {
		return fmt.Errorf("apt-get download %s left %d packages", name, len(debs))
	}
	_, err = output(dir, "dpkg-deb", "--extract", debs[0], "deb")
	return err
}

// pick copies what the guest needs from an unpacked package.
func pick(from, to string) error {
	files := map[string]string{}
	err := filepath.WalkDir(from, func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		if name, _, ok := strings.Cut(d.Name(), ".ko"); ok {
			files[moduleName(name)] = path
		} else if strings.HasPrefix(d.Name(), "vmlinuz") {
			files["vmlinuz"] = path
		}
		return nil
	})
	if err := errors.Join(err, os.MkdirAll(filepath.Join(to, "modules"), 0o755)); err != nil {
		return err
	}
	if files["vmlinuz"] == "" {
		return fmt.Errorf("%s holds no kernel", Package())
	}
	count := 0
	var keep func(names []string) error
	keep = func(names []string) error {
		for _, name := range names {
			path := files[moduleName(name)]
			if path == "" { // built in, or kept already
				continue
			}
			delete(files, moduleName(name))
			code, depends, err := readModule(path)
			if err := errors.Join(err, keep(depends)); err != nil {
				return err
			}
			count++
			if err := os.WriteFile(filepath.Join(to, "modules", fmt.Sprintf("%02d-%s.ko", count, name)), code, 0o644); err != nil {
				return err
			}
		}
		return nil
	}
	return errors.Join(keep(guestModules), os.Rename(files["vmlinuz"], filepath.Join(to, "vmlinuz")))
}

func moduleName(s string) string { return strings.ReplaceAll(s, "-", "_") }

func readModule(path string) (code []byte, depends []string, err error) {
	if code, err = output("", "xz", "--decompress", "--force", "--stdout", path); err != nil {
		return nil, nil, err
	}
	f, err := elf.NewFile(bytes.NewReader(code))
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	info, err := f.Section(".modinfo").Data()
	for field := range strings.SplitSeq(string(info), "\x00") {
		if list, ok := strings.CutPrefix(field, "depends="); ok && list != "" {
			depends = strings.Split(list, ",")
		}
	}
	return code, depends, err
}

func output(dir, program string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr, cmd.Env = dir, &stderr, append(os.Environ(), "LC_ALL=C", "CGO_ENABLED=0")
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return out, nil
}
