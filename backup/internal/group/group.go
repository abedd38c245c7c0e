// Package group reads the file that says who backs up to whom.
package group

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// The limits of a group.
const (
	MaxMembers  = 1024
	maxFileSize = 1 << 20
)

// A Group is the members in the order of their lines.
type Group []keys.Member

// Load reads a group file.
func Load(file string) (Group, error) {
	f, err := os.Open(file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("no group file at %q; write one with a line `KEY name=NAME [addr=tls!HOST!PORT]` for each member, or name it with --group", file)
	} else if err != nil {
		return nil, fmt.Errorf("reading the group: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("reading the group: %w", err)
	}
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s is over 1 MiB, and so no group file", file)
	}
	members, err := keys.ParseGroup(data)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: %w", file, err)
	case len(members) == 0:
		return nil, fmt.Errorf("%s lists no member", file)
	case len(members) > MaxMembers:
		return nil, fmt.Errorf("%s lists %d members, and the limit is %d", file, len(members), MaxMembers)
	}
	return members, nil
}

// Member finds a member by its key.
func (g Group) Member(key keys.Public) (keys.Member, bool) {
	i := slices.IndexFunc(g, func(m keys.Member) bool { return m.Key == key })
	if i < 0 {
		return keys.Member{}, false
	}
	return g[i], true
}

// Name returns a member's name, or the key's text if it is no member's.
func (g Group) Name(key keys.Public) string {
	if member, ok := g.Member(key); ok {
		return member.Name
	}
	return key.String()
}

// Holders returns the members that have an address.
func (g Group) Holders() Group {
	return slices.DeleteFunc(slices.Clone(g), func(m keys.Member) bool { return m.Addr == "" })
}
