package lbfsproto

// Fids returns the fids that a request names, in the order of its fields, and
// NoFid for each that it lacks.
func Fids(m Message) (first, second Fid) {
	switch t := m.(type) {
	case *Tauth:
		return t.Afid, NoFid
	case *Tattach:
		return t.Fid, t.Afid
	case *Twalk:
		return t.Fid, t.NewFid
	case *Txattrwalk:
		return t.Fid, t.NewFid
	case *Tlink:
		return t.Dir, t.Fid
	case *Trename:
		return t.Fid, t.Dir
	case *Trenameat:
		return t.OldDir, t.NewDir
	case *Tclunk:
		return t.Fid, NoFid
	case *Tremove:
		return t.Fid, NoFid
	case *Tlopen:
		return t.Fid, NoFid
	case *Tlcreate:
		return t.Fid, NoFid
	case *Tread:
		return t.Fid, NoFid
	case *Twrite:
		return t.Fid, NoFid
	case *Treaddir:
		return t.Fid, NoFid
	case *Tfsync:
		return t.Fid, NoFid
	case *Tlock:
		return t.Fid, NoFid
	case *Tgetlock:
		return t.Fid, NoFid
	case *Tstatfs:
		return t.Fid, NoFid
	case *Tgetattr:
		return t.Fid, NoFid
	case *Tsetattr:
		return t.Fid, NoFid
	case *Treadlink:
		return t.Fid, NoFid
	case *Txattrcreate:
		return t.Fid, NoFid
	case *Tmkdir:
		return t.Fid, NoFid
	case *Tmknod:
		return t.Fid, NoFid
	case *Tsymlink:
		return t.Fid, NoFid
	case *Tunlinkat:
		return t.Fid, NoFid
	case *Topen:
		return t.Fid, NoFid
	case *Tcreate:
		return t.Fid, NoFid
	case *Tstat:
		return t.Fid, NoFid
	case *Twstat:
		return t.Fid, NoFid
	}
	return NoFid, NoFid
}
