package cli9p

import (
	"context"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
)

// CopyOptions say how Get and Put copy. The zero value copies one file.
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
	return c.copy(o, func(j *files.Job) error { return j.Get(ctx, files.Clean(remote), local) })
}

// Put copies a local file or tree to the server. A file goes into remote if
// that is a folder.
//
// Each file is one commit, and holes stay holes. Put sends only what the server
// has in no file, and not what reached it in an interrupted Put.
func (c *Client) Put(ctx context.Context, local, remote string, o CopyOptions) (Tally, error) {
	if c.service {
		return Tally{}, pathError("put", remote, errService)
	}
	return c.copy(o, func(j *files.Job) error { return j.Put(ctx, local, files.Clean(remote)) })
}

func (c *Client) copy(o CopyOptions, run func(*files.Job) error) (Tally, error) {
	j := &files.Job{Session: c.session, Recursive: o.Recursive, Checksum: o.Checksum}
	if o.OnError != nil {
		j.OnError = func(err error) { o.OnError(jobError(err)) }
	}
	tally := func() Tally { return Tally{j.Files.Load(), j.Unchanged.Load(), j.Bytes.Load(), j.Total.Load()} }
	var ticks <-chan time.Time
	if o.Progress != nil {
		ticks = time.Tick(200 * time.Millisecond)
	}
	done := make(chan error)
	go func() { done <- run(j) }()
	for {
		select {
		case <-ticks:
			o.Progress(tally())
		case err := <-done:
			return tally(), jobError(err)
		}
	}
}
