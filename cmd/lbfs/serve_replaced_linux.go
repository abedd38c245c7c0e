package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"time"

	"github.com/lbfs9p/lbfs/fsys"
)

var errReplaced = errors.New("another folder has taken the place of the one being served")

// An exportName is the path by which ssh sessions find a server. The server
// holds its folder open, and so would follow it through a rename.
type exportName struct {
	dir    string
	served os.FileInfo
	log    *slog.Logger
	leave  context.CancelCauseFunc
}

// leaveIfReplaced ends the serving if the path now names another folder, and reports that.
func (n exportName) leaveIfReplaced() bool {
	now, err := os.Stat(n.dir)
	if err != nil || os.SameFile(now, n.served) {
		return false
	}
	n.log.Warn(errReplaced.Error(), "dir", n.dir)
	n.leave(errReplaced)
	return true
}

// watch keeps sessions that have already joined from going on in the old folder.
func (n exportName) watch(ctx context.Context) {
	for !n.leaveIfReplaced() {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
	}
}

type exportOpener func(dir string, o fsys.Options) (*fsys.Export, error)

// reopenExport waits for the state folder, which a server started by ssh may
// have taken in the moment when it was free.
func reopenExport(ctx context.Context) exportOpener {
	return func(dir string, o fsys.Options) (*fsys.Export, error) {
		for {
			export, err := fsys.Open(dir, o)
			if !errors.Is(err, fsys.ErrBusy) {
				return export, err
			}
			select {
			case <-ctx.Done():
				return nil, ctx.Err()
			case <-time.After(time.Second):
			}
		}
	}
}
