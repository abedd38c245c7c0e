package main

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/lbfs9p/lbfs/internal/addrlist"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

// xdgDir returns our folder under an XDG base folder, or "" for a user who has
// no home. The specification says to ignore a relative value.
func xdgDir(variable, underHome string) string {
	if base := os.Getenv(variable); filepath.IsAbs(base) {
		return filepath.Join(base, "lbfs")
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return ""
	}
	return filepath.Join(home, underHome, "lbfs")
}

func stateHome() string { return xdgDir("XDG_STATE_HOME", ".local/state") }

func cacheHome() string { return xdgDir("XDG_CACHE_HOME", ".cache") }

// configFile returns the path of a file in our configuration folder, or "".
func configFile(name string) string {
	if dir := xdgDir("XDG_CONFIG_HOME", ".config"); dir != "" {
		return filepath.Join(dir, name)
	}
	return ""
}

// defaultSocket returns the socket that serve opens when given no address,
// or "". It is never under /tmp, where another user could get there first.
func defaultSocket() string {
	if dir := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "lbfs", "socket")
	}
	if dir := stateHome(); dir != "" {
		return filepath.Join(dir, "socket")
	}
	return ""
}

func defaultAddr() string {
	if socket := defaultSocket(); socket != "" {
		return "unix!" + socket
	}
	return ""
}

// defaultCacheDir returns the cache folder for an export, the same for every
// spelling of its address, and for every list that starts with it. It does not make the folder.
//
// The routes are whatever else chooses the server, such as ssh's port.
func defaultCacheDir(addr, aname string, routes ...string) (string, error) {
	a, err := addrlist.First(addr)
	if err != nil {
		return "", withExit(exitUsage, err)
	}
	label := a.Host
	switch a.Net {
	case lbfsproto.NetUnix:
		if a.Path, err = filepath.Abs(a.Path); err != nil {
			return "", err
		}
		label = filepath.Base(a.Path)
	case lbfsproto.NetSSH:
		a.Path = path.Clean(a.Path)
	}
	home := cacheHome()
	if home == "" {
		return "", usageErrorf("there is no home folder to keep the cache in; set $HOME or pass --cache")
	}
	identity := append([]string{a.String(), path.Clean("/" + aname)}, routes...)
	return filepath.Join(home, folderName(label, strings.Join(identity, "\x00"))), nil
}

var unsafeInName = regexp.MustCompile(`[^\w.]+`)

// folderName joins a label that people can read to a hash that tells folders apart.
func folderName(label, identity string) string {
	label = strings.Trim(unsafeInName.ReplaceAllString(label, "-"), "-.")
	if label == "" {
		label = "export"
	}
	sum := sha256.Sum256([]byte(identity))
	return fmt.Sprintf("%.24s-%x", label, sum[:8])
}
