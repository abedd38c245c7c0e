package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path"
	"strconv"
	"strings"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

// viewOptions are sshfs's options that change how files are shown.
var viewOptions = []string{"follow_symlinks", "gid", "gidfile", "idmap", "transform_symlinks", "uid", "uidfile", "umask"}

// applyView turns the viewOptions that were given into those of a mount.
func (m *mountFlags) applyView(addr lbfsproto.Addr, aname string) error {
	if err := applyOwners(m.view, &m.mount); err != nil {
		return err
	}
	_, m.mount.FollowLinks = m.view["follow_symlinks"]
	_, m.mount.RelativeLinks = m.view["transform_symlinks"]
	if addr.Net == lbfsproto.NetSSH && path.IsAbs(addr.Path) {
		m.mount.ServerPath = path.Join(addr.Path, path.Clean("/"+aname))
	} else if m.mount.FollowLinks || m.mount.RelativeLinks {
		m.notes = append(m.notes, "absolute symbolic links stay as they are, since the address is not host:/full/path")
	}
	return nil
}

func applyOwners(given map[string]string, o *cache.MountOptions) (err error) {
	if text, ok := given["umask"]; ok {
		mask, err := strconv.ParseUint(text, 8, 32)
		if err != nil || mask > 0o777 {
			return fmt.Errorf("umask=%s is not an octal number such as 022", text)
		}
		o.Umask = new(fs.FileMode(mask))
	}
	if o.UID, err = fixedID(given, "uid", localUID); err != nil {
		return err
	}
	if o.GID, err = fixedID(given, "gid", localGID); err != nil {
		return err
	}
	idmap, chosen := given["idmap"]
	hasFile := given["uidfile"] != "" || given["gidfile"] != ""
	switch {
	case hasFile != (idmap == "file"):
		return errors.New("idmap=file goes with uidfile= or gidfile=, and they with it")
	case !chosen || idmap == "user":
		return nil
	case idmap != "none" && idmap != "file":
		return fmt.Errorf("idmap=%s is not none, user or file", idmap)
	}
	if o.UIDs, err = readIDFile(given["uidfile"], localUID); err != nil {
		return err
	}
	o.GIDs, err = readIDFile(given["gidfile"], localGID)
	return err
}

// An idLookup returns the number of one of this machine's users or groups.
type idLookup func(name string) (string, error)

func localUID(name string) (string, error) {
	u, err := user.Lookup(name)
	if err != nil {
		return "", err
	}
	return u.Uid, nil
}

func localGID(name string) (string, error) {
	g, err := user.LookupGroup(name)
	if err != nil {
		return "", err
	}
	return g.Gid, nil
}

// id takes a number or a name.
func (lookup idLookup) id(text string) (uint32, error) {
	if number, err := lookup(text); err == nil {
		text = number
	}
	n, err := strconv.ParseUint(text, 10, 32)
	if err != nil || n == 1<<32-1 {
		return 0, fmt.Errorf("%q is neither a number nor a name that this machine knows", text)
	}
	return uint32(n), nil
}

// fixedID returns nil if the option was not given.
func fixedID(given map[string]string, option string, lookup idLookup) (*uint32, error) {
	text, ok := given[option]
	if !ok {
		return nil, nil
	}
	id, err := lookup.id(text)
	if err != nil {
		return nil, fmt.Errorf("%s=: %w", option, err)
	}
	return &id, nil
}

// readIDFile reads lines of a name here and a number on the server, as name:number
// or as in the server's /etc/passwd, whose other names are skipped. Without a
// file the table is empty.
func readIDFile(file string, lookup idLookup) (map[uint32]uint32, error) {
	table := map[uint32]uint32{}
	if file == "" {
		return table, nil
	}
	text, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	lines := strings.NewReplacer("\ufeff", "", "\r\n", "\n", "\r", "\n").Replace(string(text))
	for i, line := range strings.Split(lines, "\n") {
		line, _, _ = strings.Cut(line, "#")
		if strings.TrimSpace(line) == "" {
			continue
		}
		fields := strings.Split(line, ":")
		theirs, err := strconv.ParseUint(strings.TrimSpace(fields[min(2, len(fields)-1)]), 10, 32)
		if err != nil || len(fields) < 2 {
			return nil, fmt.Errorf("%s, line %d: %q is not name:number, in UTF-8", file, i+1, line)
		}
		ours, err := lookup.id(strings.TrimSpace(fields[0]))
		if err == nil {
			table[uint32(theirs)] = ours
		} else if len(fields) == 2 {
			return nil, fmt.Errorf("%s, line %d: %w", file, i+1, err)
		}
	}
	return table, nil
}
