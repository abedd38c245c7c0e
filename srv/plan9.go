package srv

// Plain 9P2000 is a translation in front of the handlers of 9P2000.L.

import (
	"context"
	"strings"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

const plan9Version = "9P2000"

// The bits of Topen's mode.
const (
	openAccess   = 0x03 // as Linux's, but for this one:
	openExecute  = 0x03
	openTruncate = 0x10
	openRemove   = 0x40 // ORCLOSE
)

// The bits of a Dir's mode.
const (
	modeDir       = 1 << 31
	modeTemporary = 1 << 26 // only advice to a backup
	modePerm      = 0o777
)

// removalTime bounds the removal of a file that was opened with ORCLOSE, when no request is there to cancel it.
const removalTime = 10 * time.Second

// offersPlan9 reports whether a version is 9P2000, or a dialect that falls back on it.
func offersPlan9(version string) bool {
	base, _, _ := strings.Cut(version, ".")
	return base == plan9Version && !strings.HasPrefix(version, lbfsproto.PlainVersion)
}

// plan9Error words an errno as the C library does, by which Linux and 9pfuse get it back.
func plan9Error(errno linux.Errno) *lbfsproto.Rerror {
	text := errno.Error()
	return &lbfsproto.Rerror{Text: strings.ToUpper(text[:1]) + text[1:]}
}

// handlePlan9 is handle in a session of 9P2000.
func (r *request) handlePlan9() (lbfsproto.Message, error) {
	switch t := r.Message.(type) {
	case *lbfsproto.Tauth:
		return &lbfsproto.Rerror{Text: "authentication not required"}, nil
	case *lbfsproto.Tattach:
		t.UID = r.session.accounts.uid(t.Uname)
		return r.attach(t)
	case *lbfsproto.Twalk:
		return r.walkPlan9(t)
	case *lbfsproto.Topen:
		return r.open(t)
	case *lbfsproto.Tcreate:
		return r.create(t)
	case *lbfsproto.Tread:
		if f, err := r.fid(t.Fid); err == nil && f.listing != nil {
			return r.readFolder(f, t)
		}
		return r.read(t)
	case *lbfsproto.Twrite:
		return r.write(t)
	case *lbfsproto.Tclunk:
		return r.clunkPlan9(t)
	case *lbfsproto.Tremove:
		return r.remove(t)
	case *lbfsproto.Tstat:
		return r.stat(t)
	case *lbfsproto.Twstat:
		return r.wstat(t)
	}
	return nil, linux.EOPNOTSUPP
}

func (r *request) walkPlan9(t *lbfsproto.Twalk) (lbfsproto.Message, error) {
	if f, err := r.fid(t.Fid); err == nil && f.open && t.NewFid == t.Fid && len(t.Names) > 0 {
		return nil, linux.EBADF
	}
	reply, err := r.walk(t)
	if err != nil {
		return nil, err
	}
	qids := reply.(*lbfsproto.Rwalk).QIDs
	for i := range qids {
		qids[i].Type &= p9.TypeDir
	}
	return reply, nil
}

// openFlags translates a mode for a fid in t.
func openFlags(t *tree, mode uint8) (p9.OpenFlags, error) {
	if mode&openRemove != 0 && t.peer.Grant.ReadOnly {
		return 0, linux.EROFS
	}
	flags := p9.OpenFlags(mode & openAccess)
	if mode&openAccess == openExecute {
		flags = p9.ReadOnly
	}
	if mode&openTruncate != 0 {
		flags |= lbfsproto.OpenTruncate
	}
	return flags, nil
}

func (r *request) open(t *lbfsproto.Topen) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	if err != nil {
		return nil, err
	}
	flags, err := openFlags(f.tree, t.Mode)
	switch {
	case err != nil:
		return nil, err
	case f.isDir() && (flags != p9.ReadOnly || t.Mode&openRemove != 0):
		return nil, linux.EISDIR
	}
	reply, err := r.lopen(&lbfsproto.Tlopen{Fid: t.Fid, Flags: flags})
	if err != nil {
		return nil, err
	}
	return r.becomeOpen(f, t.Mode, reply.(*lbfsproto.Rlopen).IOUnit), nil
}

// becomeOpen gives a fid that has been opened what 9P2000 adds.
func (r *request) becomeOpen(f *fid, mode uint8, unit uint32) *lbfsproto.Ropen {
	f.removeAtClunk = mode&openRemove != 0
	if f.isDir() {
		f.listing = new(listing)
	}
	reply := &lbfsproto.Ropen{QID: plan9QID(f.qid, &p9.Attr{}), IOUnit: unit}
	if qid, attr, err := r.attributes(f.file); err == nil { // it is open all the same
		reply.QID = plan9QID(qid, &attr)
	}
	return reply
}

func (r *request) create(t *lbfsproto.Tcreate) (lbfsproto.Message, error) {
	dir, err := r.folder(t.Fid, t.Name)
	if err != nil {
		return nil, err
	}
	flags, err := openFlags(dir.tree, t.Mode&^openTruncate)
	isDir := t.Perm&modeDir != 0
	switch {
	case err != nil:
		return nil, err
	case dir.open:
		return nil, linux.EBADF
	case t.Perm&^(modeDir|modeTemporary|modePerm) != 0:
		return nil, linux.EOPNOTSUPP
	case isDir && (flags != p9.ReadOnly || t.Mode&openRemove != 0):
		return nil, linux.EISDIR
	}
	_, parent, err := r.attributes(dir.file)
	if err != nil {
		return nil, err
	}
	// In place of a umask, what is new gets no permission that its folder lacks.
	perm := p9.FileMode(t.Perm & modePerm)
	if isDir {
		err = r.createFolder(t, dir, perm&parent.Mode)
	} else {
		flags |= lbfsproto.OpenCreate | lbfsproto.OpenExclusive
		_, err = r.lcreate(&lbfsproto.Tlcreate{Fid: t.Fid, Name: t.Name, Flags: flags, Mode: perm & (parent.Mode | 0o111), GID: p9.NoGID})
	}
	if err != nil {
		return nil, err
	}
	made, err := r.fid(t.Fid)
	if err != nil {
		return nil, err
	}
	return (*lbfsproto.Rcreate)(r.becomeOpen(made, t.Mode, 0)), nil
}

// createFolder makes a folder, and leaves t's fid open on it.
func (r *request) createFolder(t *lbfsproto.Tcreate, dir *fid, perm p9.FileMode) error {
	if _, err := r.mkdir(&lbfsproto.Tmkdir{Fid: t.Fid, Name: t.Name, Mode: perm, GID: p9.NoGID}); err != nil {
		return err
	}
	made, err := r.step(dir, []string{t.Name})
	if err != nil {
		return err
	}
	// One that may not be read is made all the same, and fails when it is.
	_, _, _ = r.view(made.file).Open(p9.ReadOnly)
	made.opened(p9.ReadOnly)
	return r.bind(t.Fid, made)
}

func (r *request) clunkPlan9(t *lbfsproto.Tclunk) (lbfsproto.Message, error) {
	f, err := r.unbind(t.Fid)
	if err != nil {
		return nil, err
	}
	return &lbfsproto.Rclunk{}, r.closeAfter(f, r.session.removeIfAsked)
}

// removeIfAsked removes a file that was opened with ORCLOSE. Neither a flush nor
// the session's end stops that.
func (s *session) removeIfAsked(f *fid) (err error) {
	if !f.removeAtClunk {
		return nil
	}
	defer s.survive(&err)
	ctx, cancel := context.WithTimeout(context.Background(), removalTime)
	defer cancel()
	err = (&request{session: s, ctx: ctx}).unlink(f)
	if lbfsproto.Errno(err) == linux.ENOENT { // another has
		return nil
	}
	return err
}
