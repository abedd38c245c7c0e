// Package fsys serves a plain directory as trees of p9.File, for package srv.
// It runs on Linux.
//
// An attach name selects a subtree, and confines the client to it. From any
// regular file, a walk to "hashes" or "ctl" reaches that file's own. The attach
// name "#lbfs" gives the connection's files instead, through which lbfs clients
// send records and hear of changes.
//
// The server acts with the rights of its own user. It follows no symbolic link,
// and opens nothing but regular files and folders.
//
// A commit is applied in place, under a journal. Clients see the old version or
// the new; a program on the server sees it as it would any other write. After a
// crash the file is whole once a server has been started on the same state
// folder, so do not delete that folder between the two.
package fsys
