package record

import "github.com/hugelgupf/p9/p9"

// QID returns the file's QID. Its version is fixed, since Linux caches no file
// of version zero, and takes another version for another file.
func (a *Attr) QID() p9.QID {
	q := p9.QID{Version: 1, Path: a.ID.Ino}
	switch a.Mode.FileType() {
	case p9.ModeDirectory:
		q.Type = p9.TypeDir
	case p9.ModeSymlink:
		q.Type = p9.TypeSymlink
	}
	return q
}

// P9 returns a as a reply to Tgetattr.
func (a *Attr) P9() (p9.AttrMask, p9.Attr) {
	mask := p9.AttrMaskAll
	mask.BTime, mask.DataVersion = false, false
	return mask, p9.Attr{
		Mode: a.Mode, UID: a.UID, GID: a.GID, NLink: p9.NLink(a.NLink), RDev: p9.Dev(a.RDev), Gen: uint64(a.ID.Gen),
		Size: uint64(a.Size), BlockSize: 4096, Blocks: uint64(a.Blocks),
		ATimeSeconds: uint64(a.ATime.Sec), ATimeNanoSeconds: uint64(a.ATime.Nsec),
		MTimeSeconds: uint64(a.MTime.Sec), MTimeNanoSeconds: uint64(a.MTime.Nsec),
		CTimeSeconds: uint64(a.CTime.Sec), CTimeNanoSeconds: uint64(a.CTime.Nsec),
	}
}

// SetsOf converts a Tsetattr, all but its size. The times that are to be the
// present go in a set of their own.
func SetsOf(valid p9.SetAttrMask, a p9.SetAttr) (given, now Set) {
	if valid.Permissions {
		given.HasMode, given.Mode = true, a.Permissions.Permissions()
	}
	if valid.UID {
		given.HasUID, given.UID = true, a.UID
	}
	if valid.GID {
		given.HasGID, given.GID = true, a.GID
	}
	if valid.ATime && valid.ATimeNotSystemTime {
		given.HasATime, given.ATime = true, Time{int64(a.ATimeSeconds), uint32(a.ATimeNanoSeconds)}
	}
	if valid.MTime && valid.MTimeNotSystemTime {
		given.HasMTime, given.MTime = true, Time{int64(a.MTimeSeconds), uint32(a.MTimeNanoSeconds)}
	}
	now.HasATime, now.HasMTime = valid.ATime && !given.HasATime, valid.MTime && !given.HasMTime
	now.Now = now.HasATime || now.HasMTime
	return given, now
}
