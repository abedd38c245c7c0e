package backup

import (
	"context"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/holder"
)

type (
	// A Holder keeps other members' packs in a folder. Run serves them until its
	// context ends, and Stats returns figures by name.
	Holder = holder.Holder

	// HolderOptions configure a Holder.
	HolderOptions = holder.Options

	// ReclaimOptions say which holder is to offer how much.
	ReclaimOptions = holder.ReclaimOptions
)

var (
	// ErrBusy is in the error for a folder that another Holder has open.
	ErrBusy = disk.ErrLocked

	// ErrNotRunning is in the error of a Reclaim that got no answer.
	ErrNotRunning = holder.ErrNotRunning
)

// OpenHolder opens or makes a holder's folder. Its Run must follow.
func OpenHolder(o HolderOptions) (*Holder, error) { return holder.Open(o) }

// Reclaim tells the running holder what to offer, and waits until its packs fit
// that or it finds nobody to take them. It returns the space that they take.
func Reclaim(ctx context.Context, o ReclaimOptions) (used int64, err error) {
	return holder.Reclaim(ctx, o)
}
