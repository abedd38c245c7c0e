package local

import (
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// room lets files be written side by side, or one alone.
type room struct {
	turn         sync.RWMutex
	begun, ended atomic.Int64
}

// WithRoom calls write, which makes one file, and leaves nothing of it if it
// fails. Files that are written side by side can fill a disk before any is whole.
// So one that finds no room is tried again, with the disk to itself.
func (r *room) WithRoom(write func() error) error {
	r.turn.RLock()
	endedBefore := r.ended.Load()
	r.begun.Add(1)
	err := write()
	hadCompany := r.begun.Load()-endedBefore > 1
	r.ended.Add(1)
	r.turn.RUnlock()
	if err == nil || !hadCompany {
		return err
	}
	if errno := lbfsproto.Errno(err); errno != linux.ENOSPC && errno != linux.EDQUOT {
		return err
	}
	r.turn.Lock()
	defer r.turn.Unlock()
	return write()
}
