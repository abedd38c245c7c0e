//go:build linux

package holder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/group"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// ReclaimOptions say which holder is to offer how much.
type ReclaimOptions struct {
	KeyFile, GroupFile string // the holder's own
	Addr               string // in place of its address in the group file
	Offer              int64
	Timeout            time.Duration    // for which the holder may be silent
	Progress           func(used int64) // may be nil
}

// ErrNotRunning is in the error of a Reclaim that got no answer.
var ErrNotRunning = errors.New("this machine's holder does not answer; is `lbfs peer serve` running?")

// Reclaim tells the running holder what to offer, and waits until its packs fit
// that or it finds nobody to take them. It returns the space that they take.
// The holder carries on whatever becomes of the caller.
func Reclaim(ctx context.Context, o ReclaimOptions) (used int64, err error) {
	client, err := ownClient(o)
	if err != nil {
		return 0, err
	}
	defer client.Close()
	if err := client.Call(ctx, &wire.ReclaimRequest{Offer: o.Offer}, wire.Done{}); wire.IsRefusal(err) {
		return 0, err
	} else if err != nil {
		return 0, fmt.Errorf("%w (%w)", ErrNotRunning, err)
	}
	var report *wire.Report
	for {
		report, err = client.Survey(ctx, report, false)
		if err != nil {
			return used, fmt.Errorf("the holder goes on when it is back: %w", err)
		}
		used = report.Used
		if o.Progress != nil {
			o.Progress(used)
		}
		switch {
		case used <= report.Offer:
			return used, nil
		case report.Stuck:
			return used, errors.New("the other holders are too few or too full to take the rest; the holder keeps it, and hands it over when it can")
		case !sleep(ctx, 200*time.Millisecond):
			return used, ctx.Err()
		}
	}
}

func ownClient(o ReclaimOptions) (*wire.Client, error) {
	key, err := keys.Load(o.KeyFile)
	if err != nil {
		return nil, err
	}
	g, err := group.Load(o.GroupFile)
	if err != nil {
		return nil, err
	}
	own, _ := g.Member(key.Public())
	if own.Addr == "" {
		return nil, fmt.Errorf("the key in %s is no holder's in %s; reclaim runs on the holder, with its key", o.KeyFile, o.GroupFile)
	}
	own.Addr = cmp.Or(o.Addr, own.Addr)
	dialer, err := wire.NewDialer(key, o.Timeout)
	if err != nil {
		return nil, err
	}
	return dialer.Client(own), nil
}
