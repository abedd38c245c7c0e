package cli9p

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/carry"
	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	localfs "github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	remotefs "github.com/lbfs9p/lbfs/cli9p/internal/remote"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// CopyOptions say how Get, Put and Copy copy. The zero value copies one file.
type CopyOptions struct {
	// Recursive allows a folder as the source. The destination becomes a copy
	// of it, with modes, times and symbolic links; nothing is deleted there.
	// Files whose size and time match are left alone, unless Checksum is set.
	Recursive, Checksum bool

	// OnError is told of each file that was not copied, or not exactly, and the
	// copy goes on. If it is nil, the first such file ends the copy. Failures
	// that concern all files, such as a full disk, always do.
	OnError func(error)

	// Progress, unless nil, is called five times a second.
	Progress func(Tally)
}

// A Tally says how far a copy has got.
type Tally struct {
	Files     int64 // copied, not counting folders
	Unchanged int64 // files that were left alone
	Bytes     int64 // of the files copied and under way, whether sent or reused
	Total     int64 // what Bytes will be, as far as the tree has been listed
}

// Get copies the server's file or tree to a local name. A file goes into local
// if that is a folder.
//
// Each file appears whole and is durable, and holes stay holes. Get fetches only
// what it finds neither in the file that it replaces nor in what an interrupted
// Get has left. Nothing that the server sends can lead it out of local.
func (c *Client) Get(ctx context.Context, remote, local string, o CopyOptions) (Tally, error) {
	if c.service {
		return Tally{}, pathError("get", remote, errService)
	}
	tree := remotefs.NewTree(c.session, "/")
	src, err := tree.Stat(ctx, files.Clean(remote), true)
	if err == nil {
		err = o.admits(src)
	}
	if err != nil {
		return Tally{}, pathError("get", remote, err)
	}
	top, name := local, ""
	if !src.Mode.IsDir() {
		if top, name, err = localTarget(local, path.Base(files.Clean(remote))); err != nil {
			return Tally{}, localError("get", local, err)
		}
	}
	dest := localfs.NewDest(top)
	defer dest.Close()
	dest.Durable = true
	dst, err := dest.Stat(ctx, name, false)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Tally{}, localError("get", dest.Show(name), err)
	}
	download := carry.NewDownload(c.session, carry.Landing{Dest: dest, Resume: true})
	j := &mirror.Job{Source: tree, Dest: dest, Carrier: download, Options: o.engine(src, dst)}
	j.Distrust = true
	if src.Mode.IsDir() {
		download.ForTree(ctx, "")
	} else {
		src.Mode &^= mirror.SetID
	}
	return o.run(ctx, "get", j, topOf(src), dst)
}

// localTarget returns where a single file goes. As with cp, that is into a
// folder, and through a symbolic link.
func localTarget(target, base string) (dir, name string, _ error) {
	if info, err := os.Stat(target); err == nil && info.IsDir() {
		target = filepath.Join(target, base)
	}
	info, err := os.Stat(target)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return "", "", err
	case !info.Mode().IsRegular():
		return "", "", mirror.ErrInTheWay
	default:
		if target, err = filepath.EvalSymlinks(target); err != nil {
			return "", "", err
		}
	}
	dir, name = filepath.Split(target)
	if name == "" {
		return "", "", fs.ErrNotExist
	}
	return dir + ".", name, nil
}

// Put copies a local file or tree to the server. A file goes into remote if
// that is a folder.
//
// Each file is one commit, and holes stay holes. Put sends only what the server
// has in no file, and not what reached it in an interrupted Put. A file that the
// server cannot write, or not give its time, is replaced by a new one.
func (c *Client) Put(ctx context.Context, local, remote string, o CopyOptions) (Tally, error) {
	if c.service {
		return Tally{}, pathError("put", remote, errService)
	}
	src, err := localfs.Source{}.Stat(ctx, local, true)
	if err == nil {
		err = o.admits(src)
	}
	if err != nil {
		return Tally{}, localError("put", local, err)
	}
	tree := remotefs.NewTree(c.session, "/")
	dst, err := remoteTarget(ctx, tree, &remote, src, filepath.Base(local))
	if err != nil {
		return Tally{}, pathError("put", remote, err)
	}
	upload := carry.NewUpload(tree, carry.InPlaceIfItCan)
	top := topOf(src)
	if src.Mode.IsDir() {
		upload.ForTree()
		if dst.Path == "" { // the export's own folder is the server's business
			top.File = files.File{}
		}
	}
	j := &mirror.Job{Source: localfs.Source{}, Dest: tree, Carrier: upload, Options: o.engine(src, dst)}
	return o.run(ctx, "put", j, top, dst)
}

// remoteTarget returns where src goes, which may not exist. A file goes into a
// folder, under the name base, which is then added to *name.
func remoteTarget(ctx context.Context, tree *remotefs.Tree, name *string, src files.File, base string) (files.File, error) {
	dst, err := tree.Stat(ctx, files.Clean(*name), true)
	if err == nil && dst.Mode.IsDir() && !src.Mode.IsDir() {
		*name = path.Join(dst.Path, base)
		dst, err = tree.Stat(ctx, *name, true)
	}
	if errors.Is(err, linux.ENOENT) {
		err = nil
	}
	return dst, err
}

var errOntoItself error = &record.Error{Errno: linux.EINVAL, Text: "the copy and its source are the same, or one is inside the other"}

// Copy is Put from one name of the server's to another. The server moves the
// bytes itself, unless it is a plain one or of the first release.
func (c *Client) Copy(ctx context.Context, name, newName string, o CopyOptions) (Tally, error) {
	if c.service {
		return Tally{}, pathError("cp", name, errService)
	}
	tree := remotefs.NewTree(c.session, "/")
	src, err := tree.Stat(ctx, files.Clean(name), true)
	if err == nil {
		err = o.admits(src)
	}
	if err != nil {
		return Tally{}, pathError("cp", name, err)
	}
	dst, err := remoteTarget(ctx, tree, &newName, src, path.Base(files.Clean(name)))
	holds := func(dir, p string) bool { return dir == "" || strings.HasPrefix(p+"/", dir+"/") }
	if err == nil && (holds(src.Path, dst.Path) || holds(dst.Path, src.Path) || dst.Exists() && dst.ID == src.ID) {
		err = errOntoItself
	}
	if err != nil {
		return Tally{}, pathError("cp to", newName, err)
	}
	upload := carry.NewUpload(tree, carry.InPlaceIfItCan)
	if src.Mode.IsDir() {
		upload.ForTree()
	}
	j := &mirror.Job{Source: remotefs.NewTree(c.session, "/"), Dest: tree, Carrier: carry.NewDuplicate(upload), Options: o.engine(src, dst)}
	return o.run(ctx, "cp", j, topOf(src), dst)
}

func (o *CopyOptions) admits(src files.File) error {
	switch {
	case src.Mode.IsDir() && !o.Recursive:
		return files.ErrIsFolder
	case !src.Mode.IsDir() && !src.Mode.IsRegular():
		return files.ErrIrregular
	}
	return nil
}

func topOf(src files.File) *mirror.Node {
	top := &mirror.Node{File: src}
	if src.Mode.IsDir() {
		top.Fill = []string{src.Path}
	}
	return top
}

// engine returns the options of a copy from src to dst. A single file is always
// copied, and one that it replaces keeps its mode.
func (o *CopyOptions) engine(src, dst files.File) mirror.Options {
	e := mirror.Options{
		Recursive: true, Links: true, Devices: true, Specials: true, Times: true, KeepTypes: true,
		Perms: src.Mode.IsDir() || !dst.Mode.IsRegular(),
	}
	if o.Checksum || !src.Mode.IsDir() {
		e.Check = mirror.Never
	}
	return e
}

// run runs j, and calls o's callbacks. The failure of what the caller has named ends the job.
func (o *CopyOptions) run(ctx context.Context, op string, j *mirror.Job, top *mirror.Node, dst files.File) (Tally, error) {
	named := func(f *mirror.Failure) error { return &fs.PathError{Op: op, Path: f.Path, Err: portable{f.Err}} }
	var failure error
	if o.OnError != nil {
		j.OnError = func(f *mirror.Failure) {
			isTop := f.InSource && f.Path == j.Source.Show(top.Path) || !f.InSource && f.Path == j.Dest.Show(dst.Path)
			if isTop && failure == nil && !errors.Is(f, remotefs.ErrNoSetuid) {
				failure = named(f)
			} else {
				o.OnError(named(f))
			}
		}
	}
	tally := func() Tally { return Tally{j.Files.Load(), j.Unchanged.Load(), j.Bytes.Load(), j.Total.Load()} }
	var ticks <-chan time.Time
	if o.Progress != nil {
		ticks = time.Tick(200 * time.Millisecond)
	}
	done := make(chan error)
	go func() { done <- j.Run(ctx, top, dst) }()
	for {
		select {
		case <-ticks:
			o.Progress(tally())
		case err := <-done:
			if f, ok := errors.AsType[*mirror.Failure](err); ok {
				return tally(), named(f)
			}
			return tally(), cmp.Or(err, failure)
		}
	}
}

// localError is pathError for a name on this machine.
func localError(op, name string, err error) error {
	return &fs.PathError{Op: op, Path: name, Err: portable{mirror.Cause(err)}}
}
