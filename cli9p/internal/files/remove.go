package files

import (
	"context"
	"errors"
	"path"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Remove removes a file, or a folder that is empty unless the job is recursive.
func (j *Job) Remove(ctx context.Context, remote string) error {
	return j.run(ctx, "remove", "/"+remote, func(ctx context.Context) error {
		if remote == "" {
			return refusal(linux.EBUSY, "the root cannot be removed; name what is in it")
		}
		f, err := Resolve(ctx, j.Session, remote, false)
		if err != nil {
			return err
		}
		return j.remove(ctx, f)
	})
}

func (j *Job) remove(ctx context.Context, f File) error {
	if f.Mode.IsDir() && j.Recursive {
		entries, err := List(ctx, j.Session, f.Path)
		if err != nil && !errors.Is(err, linux.EACCES) { // it may be empty
			return err
		}
		var folders, files []func()
		for _, e := range entries {
			child := File{path.Join(f.Path, e.Name), e.Attr}
			work := func() {
				if err := j.remove(ctx, child); !errors.Is(err, linux.ENOENT) {
					j.check(ctx, "/"+child.Path, err)
				}
			}
			if child.Mode.IsDir() {
				folders = append(folders, work)
			} else {
				files = append(files, work)
			}
		}
		j.spread(ctx, folders, files)
	}
	dir, name := Split(f.Path)
	return j.call(ctx, &record.Remove{Dir: record.Ref{Path: dir}, Name: name, IsDir: f.Mode.IsDir()})
}
