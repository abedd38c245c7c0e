package files

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var (
	errIsFolder  = refusal(linux.EISDIR, "is a folder")
	errIrregular = refusal(linux.EINVAL, "not a regular file")
	errInTheWay  = refusal(linux.EEXIST, "a file of another type is in the way; remove it first")
	errSetuid    = refusal(linux.EPERM, "copied without its setuid and setgid bits, as its owner is not kept")
)

const setID = fs.ModeSetuid | fs.ModeSetgid

// A target is a name in a local folder. Nothing done through it can leave that folder.
type target struct {
	dir   *os.Root
	name  string
	shown string      // its path, for messages
	was   fs.FileInfo // nil if it is absent
	temp  string      // the name of its download
}

// Get copies the file or tree at the path remote to the local name dst.
func (j *Job) Get(ctx context.Context, remote, dst string) error {
	return j.run(ctx, "get", "/"+remote, func(ctx context.Context) error {
		src, err := Resolve(ctx, j.Session, remote, true)
		switch {
		case err != nil:
			return err
		case src.Mode.IsRegular():
			if info, err := os.Stat(dst); err == nil && info.IsDir() {
				dst = filepath.Join(dst, path.Base(remote))
			}
			return j.about(dst, j.getOne(ctx, src, dst))
		case !src.Mode.IsDir():
			return errIrregular
		case !j.Recursive:
			return errIsFolder
		}
		return j.about(dst, j.getTree(ctx, src, dst))
	})
}

// getOne writes through a symbolic link, and a file that it replaces keeps its mode, as with cp.
func (j *Job) getOne(ctx context.Context, src File, dst string) error {
	was, err := os.Stat(dst)
	mode := LocalMode(src.Mode) &^ setID
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case !was.Mode().IsRegular():
		return errInTheWay
	default:
		if dst, err = filepath.EvalSymlinks(dst); err != nil {
			return err
		}
		mode = was.Mode() &^ setID
	}
	folder, name := filepath.Split(dst)
	dir, err := os.OpenRoot(folder + ".")
	if err != nil {
		return err
	}
	defer dir.Close()
	j.Total.Add(src.Size)
	if err := j.getFile(ctx, src, target{dir, name, dst, was, local.PartialName(name)}, mode, nil); err != nil {
		return err
	}
	return local.SyncDir(dir)
}

func (j *Job) getTree(ctx context.Context, src File, dst string) error {
	err := os.Mkdir(dst, 0o700)
	existed := errors.Is(err, fs.ErrExist)
	if err != nil && !existed {
		return err
	}
	if info, err := os.Stat(dst); err == nil && !info.IsDir() {
		return errInTheWay
	}
	dir, err := os.OpenRoot(dst)
	if err != nil {
		return err
	}
	defer dir.Close()
	if existed {
		defer j.lister.guess(ctx, dst, src.Path)()
		return j.getFolder(ctx, src, dir, dst, local.NewStore(dir))
	}
	if err := j.getFolder(ctx, src, dir, dst, nil); err != nil {
		return err
	}
	if parent, err := os.OpenRoot(filepath.Join(dst, "..")); err == nil { // it need not be readable
		defer parent.Close()
		return local.SyncDir(parent)
	}
	return nil
}

// getFolder fills dir, and then gives it the mode and time of src.
func (j *Job) getFolder(ctx context.Context, src File, dir *os.Root, shown string, store *local.Store) error {
	entries, err := j.lister.list(ctx, src.Path, shown)
	if err != nil {
		return j.about("/"+src.Path, err)
	}
	if info, err := dir.Stat("."); err == nil && info.Mode()&0o700 != 0o700 {
		_ = dir.Chmod(".", info.Mode()|0o700) // if it is not ours, the files will say so
	}
	infos, err := local.ReadDir(dir, ".")
	if err != nil {
		return err
	}
	here := make(map[string]fs.FileInfo, len(infos))
	for _, info := range infos {
		here[info.Name()] = info
	}
	listed := make(map[string]bool, len(entries))
	for _, e := range entries {
		listed[e.Name] = true
	}
	var folders, files []func()
	changed := false
	for _, e := range entries {
		f := File{path.Join(src.Path, e.Name), e.Attr}
		t := target{dir, e.Name, filepath.Join(shown, e.Name), here[e.Name], local.PartialName(e.Name)}
		if listed[t.temp] { // that one is a file to keep
			t.temp = local.TempName()
		}
		switch {
		case !filepath.IsLocal(e.Name) || filepath.Base(e.Name) != e.Name:
			j.check(ctx, "/"+f.Path, refusal(linux.EINVAL, "this system does not allow the name"))
		case f.Mode.IsDir():
			changed = changed || t.was == nil
			folders = append(folders, func() { j.check(ctx, t.shown, j.getSubfolder(ctx, f, t, store)) })
		case j.hasLocally(f, t):
			j.Unchanged.Add(1)
			j.check(ctx, t.shown, keepMode(f, t))
		default:
			if changed = true; f.Mode.IsRegular() {
				j.Total.Add(f.Size)
			}
			files = append(files, func() { j.check(ctx, t.shown, j.getEntry(ctx, f, t, store)) })
		}
	}
	if j.spread(ctx, folders, files); changed {
		err = local.SyncDir(dir)
	}
	return errors.Join(err, finishFolder(dir, &src.Attr))
}

func finishFolder(dir *os.Root, a *record.Attr) error {
	info, err := dir.Stat(".")
	if err == nil && !sameTime(a.MTime.Time(), info.ModTime()) {
		err = dir.Chtimes(".", time.Time{}, a.MTime.Time())
	}
	if mode := LocalMode(a.Mode); err == nil && info.Mode() != mode {
		err = dir.Chmod(".", mode)
	}
	return err
}

func (j *Job) getSubfolder(ctx context.Context, src File, t target, store *local.Store) error {
	switch {
	case t.was == nil:
		if err := t.dir.Mkdir(t.name, 0o700); err != nil {
			return err
		}
	case !t.was.IsDir():
		return errInTheWay
	case t.was.Mode()&0o500 != 0o500:
		_ = t.dir.Chmod(t.name, t.was.Mode()|0o700) // if it is not ours, the open will say so
	}
	dir, err := t.dir.OpenRoot(t.name)
	if err != nil {
		return err
	}
	defer dir.Close()
	return j.getFolder(ctx, src, dir, t.shown, store)
}

// hasLocally reports whether t is a copy of src, but perhaps for its mode.
func (j *Job) hasLocally(src File, t target) bool {
	switch {
	case t.was == nil || t.was.Mode().Type() != LocalMode(src.Mode).Type():
		return false
	case src.Mode.IsSymlink():
		link, err := t.dir.Readlink(t.name)
		return err == nil && filepath.ToSlash(link) == src.Target
	case src.Mode.IsRegular():
		return !j.Checksum && t.was.Size() == src.Size && sameTime(src.MTime.Time(), t.was.ModTime())
	}
	return src.Mode.IsNamedPipe()
}

func keepMode(src File, t target) error {
	if mode := LocalMode(src.Mode) &^ setID; !src.Mode.IsSymlink() && t.was.Mode()&^setID != mode {
		return t.dir.Chmod(t.name, mode)
	}
	return nil
}

func (j *Job) getEntry(ctx context.Context, src File, t target, store *local.Store) (err error) {
	mode := LocalMode(src.Mode)
	switch {
	case t.was != nil && t.was.Mode().Type()&^fs.ModeSymlink != 0:
		return errInTheWay
	case src.Mode.IsRegular():
		if err := j.getFile(ctx, src, t, mode&^setID, store); err != nil || mode&setID == 0 {
			return err
		}
		return errSetuid
	case !src.Mode.IsSymlink() && !src.Mode.IsNamedPipe():
		return refusal(linux.EPERM, "devices and sockets are not fetched")
	}
	temp := local.TempName()
	if src.Mode.IsSymlink() {
		err = t.dir.Symlink(src.Target, temp)
	} else if err = local.Mkfifo(t.dir, temp); err == nil {
		err = errors.Join(t.dir.Chmod(temp, mode&^setID), t.dir.Chtimes(temp, time.Time{}, src.MTime.Time()))
	}
	if err == nil {
		err = t.dir.Rename(temp, t.name)
	}
	if err != nil {
		_ = t.dir.Remove(temp) // it may never have been made
		return err
	}
	j.Files.Add(1)
	return nil
}
