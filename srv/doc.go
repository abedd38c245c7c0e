// Package srv serves any p9.Attacher as 9P2000.L, with the lbfs extension for
// clients that offer it, and as plain 9P2000 for those that offer only that.
//
// Requests that name the same fid take effect in the order of their arrival.
// Those that only read run concurrently, and so do requests on different fids:
// unlike p9.Server, this one takes no locks on behalf of the files.
//
// What a p9.File can expect differs from p9.Server in a few more ways. Walk gets
// one name or none, also on open and on regular files. Open and Create get all
// of Linux's flags. Readdir's count is in bytes, and what does not fit is
// trimmed. Close is called exactly once, and its error answers Tclunk. Renamed
// is called only on a file that a Twstat renamed, or that a Trename named and whose
// Rename gave ENOSYS, so files should hold on to what they are rather than to a path.
//
// The optional interfaces of this package add what p9.File lacks.
// docs/wire.md has the protocol and the limits.
package srv
