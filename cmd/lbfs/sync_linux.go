package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/mounts"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func init() { register(newSyncCommand) }

func newSyncCommand(*globals) *cobra.Command {
	return &cobra.Command{
		Use:   "sync MOUNTPOINT",
		Short: "Wait until the server has all that was written to a mount",
		Long: `Sync returns when the server has, on its disk, all that was written to the mount
before it, to files that are still open too. It is for mounts with --write-behind.

It names each file whose change the server refuses, or that has lost a conflict
since the last sync, and then exits with 1. A refused change stays in the cache,
and is tried again. Sync also exits with 1 if the server stays away past the
mount's --timeout.`,
		Example: `  make install && lbfs sync ~/work && ssh host work/bin/test`,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return syncMount(cmd.Context(), cmd.ErrOrStderr(), mountAround(args[0]))
		},
	}
}

// syncOutcome is a mount's answer.
// mountAround returns the top of the lbfs mount that path is below, or else path.
func mountAround(path string) string {
	all, _ := mounts.List() // without it, asking path says what is wrong
	resolved, _ := mounts.Resolve(path)
	for _, m := range slices.Backward(all) {
		if m.Type == mounts.Type && mounts.Within(resolved, m.Dir) {
			if resolved == m.Dir {
				break
			}
			return m.Dir
		}
	}
	return path
}

type syncOutcome struct {
	cache.SyncError
	Failure    string
	MapFailure string `json:"-"` // why the kernel could not hand over some page
}

func syncMount(ctx context.Context, stderr io.Writer, mountpoint string) error {
	if _, err := readMountStatus(mountpoint); err != nil {
		return err
	}
	var outcome syncOutcome
	done := make(chan error, 1)
	go func() { done <- askToSync(mountpoint, &outcome) }()
	if err := awaitSync(ctx, stderr, mountpoint, done); err != nil {
		return err
	}
	if outcome.Failure != "" {
		return fmt.Errorf("%s; what is unsent stays in the cache, and goes when it can", outcome.Failure)
	}
	for _, f := range outcome.Files {
		fmt.Fprintf(stderr, "lbfs: %s\n", oneLine(f.Path+": "+f.Problem))
	}
	if outcome.Count > 0 {
		return fmt.Errorf("%s did not go as made; what was kept or parked is listed by: lbfs conflicts %s", show.Count(int64(outcome.Count), "change"), mountpoint)
	}
	if outcome.MapFailure != "" {
		return fmt.Errorf("a write through a shared map has failed since the last sync (%s); the mount's log names the file", outcome.MapFailure)
	}
	return nil
}

func askToSync(mountpoint string, outcome *syncOutcome) error {
	// The kernel may hold pages that were written through a map. A mount that is away cannot be opened, and says so below.
	if dir, err := os.Open(mountpoint); err == nil {
		err = unix.Syncfs(int(dir.Fd()))
		dir.Close()
		if err != nil {
			outcome.MapFailure = err.Error()
		}
	}
	buf := make([]byte, 64<<10) // no attribute is longer
	n, err := unix.Getxattr(mountpoint, "system.lbfs.sync", buf)
	if errors.Is(err, unix.EOPNOTSUPP) { // an older mount, which keeps nothing back
		return nil
	} else if err != nil {
		return fmt.Errorf("sync %s: %w", mountpoint, err)
	}
	return json.Unmarshal(buf[:n], outcome)
}

// awaitSync waits for done, and on a terminal shows what is left meanwhile.
func awaitSync(ctx context.Context, stderr io.Writer, mountpoint string, done <-chan error) error {
	var ticks <-chan time.Time
	if show.IsTerminal(stderr) {
		ticks = time.Tick(500 * time.Millisecond)
	}
	line := show.NewProgress(stderr)
	defer line.Clear()
	var start *cache.Status
	for {
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
			return ctx.Err()
		case <-ticks:
		}
		if now, err := askMount(mountpoint); err == nil {
			if start == nil {
				start = &now
			}
			line.Draw(syncProgress(start, &now))
		}
	}
}

func syncProgress(start, now *cache.Status) string {
	left := fmt.Sprintf("%s and %s to go", show.Count(int64(now.UnsentChanges), "change"), show.Size(now.UnsentBytes))
	if !now.Connected {
		return left + "; waiting for the server"
	}
	return fmt.Sprintf("%s; %s on the wire so far", left, show.Size(now.Up.Wire-start.Up.Wire))
}
