// Package cache keeps a server's files on the local disk, under leases, and
// offers them as a FUSE mount or as a p9.Attacher. It runs on Linux.
//
// Consistency is close-to-open: when close, rename, create or unlink has
// returned on one client, the change is durable on the server and every other
// client sees it. A save that cannot be committed fails its close, stays in the
// cache folder, and is sent when it can be, by this process or a later one.
//
// With Options.WriteBehind a change returns sooner, once it is in the cache's
// log. Another client that looks at it still sees it, after a wait.
//
// One process at a time can use a cache folder. The cache does not work
// offline: while the server is away, calls wait and then fail.
package cache
