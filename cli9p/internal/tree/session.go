//go:build linux

package tree

import "github.com/lbfs9p/lbfs/cli9p/internal/session"

// Session returns the tree's session, for plain requests that pass the cache by.
// The server takes those for another client's.
func (t *Tree) Session() *session.Session { return t.session }
