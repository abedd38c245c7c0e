package srv

import (
	"os/user"
	"strconv"
	"sync"

	"github.com/hugelgupf/p9/p9"
)

// maxAccounts is the most names of each kind that a session remembers.
const maxAccounts = 1024

// accounts translates between numbers and the names that 9P2000 has for users and
// groups. A number that has no name on this machine is its own name.
type accounts struct {
	mu            sync.Mutex
	users, groups map[uint32]string // guarded by mu
}

func (a *accounts) userName(uid p9.UID) string {
	return a.name(&a.users, uint32(uid), func(number string) string {
		if u, err := user.LookupId(number); err == nil {
			return u.Username
		}
		return number
	})
}

func (a *accounts) groupName(gid p9.GID) string {
	return a.name(&a.groups, uint32(gid), func(number string) string {
		if g, err := user.LookupGroupId(number); err == nil {
			return g.Name
		}
		return number
	})
}

func (a *accounts) name(known *map[uint32]string, id uint32, look func(number string) string) string {
	a.mu.Lock()
	defer a.mu.Unlock()
	name, ok := (*known)[id]
	if !ok {
		if *known == nil || len(*known) >= maxAccounts {
			*known = map[uint32]string{}
		}
		name = look(strconv.FormatUint(uint64(id), 10))
		(*known)[id] = name
	}
	return name
}

// uid returns p9.NoUID for a name that is unknown.
func (*accounts) uid(name string) p9.UID {
	if u, err := user.Lookup(name); err == nil {
		name = u.Uid
	}
	return numberOr(name, p9.NoUID)
}

// gid returns p9.NoGID for a name that is unknown.
func (*accounts) gid(name string) p9.GID {
	if g, err := user.LookupGroup(name); err == nil {
		name = g.Gid
	}
	return numberOr(name, p9.NoGID)
}

func numberOr[T ~uint32](text string, none T) T {
	n, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return none
	}
	return T(n)
}
