package files

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var (
	errNoSetuid  = refusal(linux.EPERM, "copied without its setuid and setgid bits; the server needs --allow-special for them")
	errNoDevices = refusal(linux.EPERM, "the server makes devices only with --allow-special, and as root")
)

const wireSetID = p9.Setuid | p9.Setgid

// A source is a local file.
type source struct {
	path string
	fs.FileInfo
}

// Put copies the local file or tree name to the path remote.
func (j *Job) Put(ctx context.Context, name, remote string) error {
	return j.run(ctx, "put", name, func(ctx context.Context) error {
		info, err := os.Stat(name)
		switch {
		case err != nil:
			return err
		case info.IsDir() && !j.Recursive:
			return errIsFolder
		case !info.IsDir() && !info.Mode().IsRegular():
			return errIrregular
		}
		src := source{name, info}
		dst, err := Resolve(ctx, j.Session, remote, true)
		if err == nil && dst.Mode.IsDir() && !info.IsDir() {
			remote = path.Join(dst.Path, filepath.Base(name))
			dst, err = Resolve(ctx, j.Session, remote, true)
		}
		switch {
		case err != nil && !errors.Is(err, linux.ENOENT):
		case info.IsDir():
			if dst.Mode.IsDir() {
				defer j.lister.guess(ctx, name, dst.Path)()
			}
			err = j.putFolder(ctx, src, dst)
		case dst.Exists() && !dst.Mode.IsRegular():
			err = errInTheWay
		default:
			j.Total.Add(info.Size())
			err = j.putFile(ctx, src, dst, false)
		}
		return j.about("/"+remote, err)
	})
}

func (j *Job) call(ctx context.Context, records ...record.Record) error {
	return j.Session.Call(ctx, lbfsproto.Urgent, records...)
}

func (j *Job) chmod(ctx context.Context, dst *File, mode p9.FileMode) error {
	err := j.call(ctx, &record.SetAttr{File: record.Ref{Path: dst.Path}, Set: record.Set{HasMode: true, Mode: mode.Permissions()}})
	if err == nil {
		dst.Mode = dst.Mode.FileType() | mode.Permissions()
	}
	return err
}

// enter makes or lists the folder dst, which is to be a copy of local, and returns what is in it.
func (j *Job) enter(ctx context.Context, local string, dst *File, mode p9.FileMode) (map[string]record.Attr, error) {
	switch dir, name := Split(dst.Path); {
	case !dst.Exists():
		dst.Mode = mode&^wireSetID | 0o700
		return nil, j.call(ctx, &record.Make{Dir: record.Ref{Path: dir}, Name: name, Mode: dst.Mode})
	case !dst.Mode.IsDir():
		return nil, errInTheWay
	case dst.Mode&0o500 != 0o500:
		_ = j.chmod(ctx, dst, dst.Mode|0o700) // if it is not the server's, the listing will say so
	}
	entries, err := j.lister.list(ctx, dst.Path, local)
	there := make(map[string]record.Attr, len(entries))
	for _, e := range entries {
		there[e.Name] = e.Attr
	}
	return there, err
}

// putFolder fills dst, and then gives it the mode and time of src.
func (j *Job) putFolder(ctx context.Context, src source, dst File) error {
	infos, err := readDir(src.path)
	if err != nil {
		return j.about(src.path, err)
	}
	mode, made := WireMode(src.Mode()), !dst.Exists()
	there, err := j.enter(ctx, src.path, &dst, mode)
	if err != nil {
		return err
	}
	var folders, files []func()
	renamed := made // some name in the folder changes, and so its time
	for _, info := range infos {
		s, d := source{filepath.Join(src.path, info.Name()), info}, File{path.Join(dst.Path, info.Name()), there[info.Name()]}
		switch same := j.hasRemotely(s, d); {
		case info.IsDir():
			renamed = renamed || !d.Exists()
			folders = append(folders, func() { j.check(ctx, "/"+d.Path, j.putFolder(ctx, s, d)) })
		case same && (d.Mode.IsSymlink() || d.Mode == WireMode(s.Mode())):
			j.Unchanged.Add(1)
		case same:
			j.Unchanged.Add(1)
			files = append(files, func() { j.check(ctx, "/"+d.Path, j.putMode(ctx, d, WireMode(s.Mode()))) })
		default:
			if renamed = renamed || !d.Mode.IsRegular() || !s.Mode().IsRegular() || !j.Session.Extended(); s.Mode().IsRegular() {
				j.Total.Add(s.Size())
			}
			files = append(files, func() { j.check(ctx, "/"+d.Path, j.putEntry(ctx, s, d)) })
		}
	}
	if renamed && dst.Mode&0o200 == 0 {
		_ = j.chmod(ctx, &dst, dst.Mode|0o700) // if it is not the server's, the files will say so
	}
	j.spread(ctx, folders, files)
	set := record.Set{
		HasMode: made || dst.Mode != mode, Mode: mode.Permissions(),
		HasMTime: renamed || !sameTime(src.ModTime(), dst.MTime.Time()), MTime: record.TimeOf(src.ModTime()),
	}
	if dst.Path == "" || !set.HasMode && !set.HasMTime { // the export's own folder is the server's business
		return nil
	}
	return j.call(ctx, &record.SetAttr{File: record.Ref{Path: dst.Path}, Set: set})
}

func readDir(name string) ([]fs.FileInfo, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	infos, err := f.Readdir(-1)
	slices.SortFunc(infos, func(a, b fs.FileInfo) int { return cmp.Compare(a.Name(), b.Name()) })
	return infos, err
}

// hasRemotely reports whether dst is a copy of src, but perhaps for its mode.
func (j *Job) hasRemotely(src source, dst File) bool {
	switch {
	case !dst.Exists() || dst.Mode.FileType() != WireMode(src.Mode()).FileType():
		return false
	case dst.Mode.IsSymlink():
		link, err := os.Readlink(src.path)
		return err == nil && filepath.ToSlash(link) == dst.Target
	case dst.Mode.IsRegular():
		return !j.Checksum && src.Size() == dst.Size && sameTime(src.ModTime(), dst.MTime.Time())
	}
	rdev, _ := local.Device(src)
	return rdev == dst.RDev
}

func (j *Job) putMode(ctx context.Context, dst File, mode p9.FileMode) error {
	err := j.chmod(ctx, &dst, mode)
	if errors.Is(err, linux.EPERM) && mode&wireSetID != 0 {
		return cmp.Or(j.chmod(ctx, &dst, mode&^wireSetID), errNoSetuid)
	}
	return err
}

func (j *Job) putEntry(ctx context.Context, src source, dst File) error {
	folder, name := Split(dst.Path)
	dir := record.Ref{Path: folder}
	switch {
	case dst.Exists() && !dst.Mode.IsRegular() && !dst.Mode.IsSymlink():
		return errInTheWay
	case src.Mode().IsRegular():
		if dst.Mode.IsSymlink() {
			if err := j.call(ctx, &record.Remove{Dir: dir, Name: name}); err != nil {
				return err
			}
			dst.Attr = record.Attr{}
		}
		return j.putFile(ctx, src, dst, true)
	}
	r := &record.Make{Dir: dir, Name: name, Mode: WireMode(src.Mode())}
	call := []record.Record{r}
	if dst.Exists() {
		r.Name = local.TempName()
		call = append(call, &record.Rename{Dir: dir, Name: r.Name, NewDir: dir, NewName: name})
	}
	device, known := src.Mode()&fs.ModeDevice != 0, r.Mode.FileType() != 0
	if device {
		r.RDev, known = local.Device(src)
	}
	if !known {
		return j.about(src.path, errIrregular)
	} else if r.Mode.IsSymlink() {
		link, err := os.Readlink(src.path)
		if r.Target = filepath.ToSlash(link); err != nil {
			return j.about(src.path, err)
		}
	} else {
		call = append(call, &record.SetAttr{File: record.Ref{Path: dst.Path}, Set: record.Set{HasMTime: true, MTime: record.TimeOf(src.ModTime())}})
	}
	err := j.call(ctx, call...)
	if err == nil {
		j.Files.Add(1)
	} else if device && errors.Is(err, linux.EPERM) {
		return errNoDevices
	}
	return err
}
