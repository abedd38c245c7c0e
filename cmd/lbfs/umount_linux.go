package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/mounts"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func init() { register(newUmountCommand) }

func newUmountCommand(*globals) *cobra.Command {
	var lazy bool
	cmd := &cobra.Command{
		Use:     "umount [-z] MOUNTPOINT...",
		Aliases: []string{"unmount"},
		Short:   "Take a mount away, and wait until its changes are sent",
		Long: `Umount takes a mount away, and returns when its process has sent what was left.
What cannot be sent stays in the cache folder, and goes when that is next
mounted; umount then names it, and exits with 1.

If the mount is in use, umount names the programs that use it, and changes
nothing. It also clears a mount whose process has died.`,
		Args: operands(1, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return unmountAll(cmd.Context(), cmd.ErrOrStderr(), args, lazy)
		},
	}
	cmd.Flags().BoolVarP(&lazy, "lazy", "z", false, "take it away even if it is in use, and do not wait; its process ends when the last program lets go")
	return cmd
}

// unmountAll goes on after a failure, as umount(8) does.
func unmountAll(ctx context.Context, stderr io.Writer, names []string, lazy bool) error {
	var dirs []string
	var failures []error
	for _, name := range names { // all of them first, since unmount leaves the working folder
		if dir, _, err := mounts.At(name); err != nil {
			failures = append(failures, err)
		} else {
			dirs = append(dirs, dir)
		}
	}
	for _, dir := range dirs {
		failures = append(failures, unmount(ctx, stderr, dir, lazy))
	}
	return errors.Join(failures...)
}

func unmount(ctx context.Context, stderr io.Writer, dir string, lazy bool) error {
	dir, top, err := mounts.At(dir)
	if err != nil {
		return err
	}
	if top == nil || top.Type != mounts.Type {
		return fmt.Errorf("no lbfs mount is on %s; `lbfs status` lists them", dir)
	}
	if err := os.Chdir("/"); err != nil { // or this process might be what keeps it busy
		return err
	}
	before, err := askMount(dir)
	switch {
	case errors.Is(err, errDeadMount):
		if err := detach(dir, true); err != nil {
			return err
		}
		fmt.Fprintf(stderr, "lbfs: cleared the dead mount on %s; whatever it had not sent goes when it is mounted again\n", oneLine(dir))
		return nil
	case errors.Is(err, errSilentMount) && !lazy:
		return fmt.Errorf("%w; if it is stopped, continue it, or take the mount away with -z", err)
	case err != nil || lazy: // another user's mount tells us nothing
		return detach(dir, lazy)
	}

	record := openRecord(before.Dir)
	if record != nil {
		defer record.Close()
	}
	if err := detach(dir, false); err != nil {
		return err
	}
	left, err := awaitMountEnd(ctx, stderr, before, record)
	if err != nil {
		return err
	}
	return reportUnsent(stderr, left)
}

// detach unmounts, or says what is in the way.
func detach(dir string, lazy bool) error {
	err := mounts.Unmount(dir, lazy)
	// A program that has just ended, or that only passes through, holds it for a moment.
	for tries := 0; errors.Is(err, mounts.ErrBusy) && tries < 5; tries++ {
		time.Sleep(100 * time.Millisecond)
		err = mounts.Unmount(dir, lazy)
	}
	if !errors.Is(err, mounts.ErrBusy) {
		if err != nil {
			return fmt.Errorf("unmount %s: %w", dir, err)
		}
		return nil
	}
	const mostNamed = 10
	users := mounts.Users(dir)
	if len(users) > mostNamed {
		users = append(users[:mostNamed], fmt.Sprintf("and %d more", len(users)-mostNamed))
	} else if len(users) == 0 {
		users = []string{"no process that this user can see holds it"}
	}
	return fmt.Errorf("%s is busy: %s; end that first, or take the mount away all the same with -z", dir, strings.Join(users, ", "))
}

// awaitMountEnd waits for the process of a mount that has been taken away, and
// returns its last status. Without a record, that is the one from before.
func awaitMountEnd(ctx context.Context, stderr io.Writer, before cache.Status, record *os.File) (cache.Status, error) {
	lock := record
	if lock == nil {
		folder, err := os.Open(before.Dir)
		if err != nil {
			return before, nil
		}
		defer folder.Close()
		lock = folder
	}
	notice := time.After(2 * time.Second)
	for errors.Is(unix.Flock(int(lock.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK) {
		select {
		case <-ctx.Done():
			return before, errors.New("the mount is gone, and its process goes on sending")
		case <-notice:
			fmt.Fprintf(stderr, "lbfs: unmounted; %s\n", whyWaiting(before))
		case <-time.After(20 * time.Millisecond):
		}
	}
	if record != nil {
		if last, err := readRecord(record); err == nil && last.Left != nil {
			return *last.Left, nil
		}
	}
	return before, nil
}

func whyWaiting(s cache.Status) string {
	if hasUnsent(s) {
		return "waiting for it to send " + unsentSummary(s)
	}
	return "waiting for its process, which goes on while a bind mount or a container still has the mount"
}

func reportUnsent(stderr io.Writer, s cache.Status) error {
	if !hasUnsent(s) {
		return nil
	}
	for _, u := range s.Unsent {
		line := fmt.Sprintf("not sent: %s (%s)", u.Path, show.Size(u.Size))
		if u.Error != "" {
			line += ": " + u.Error
		}
		fmt.Fprintf(stderr, "lbfs: %s\n", oneLine(line))
	}
	return fmt.Errorf("unmounted, with %s unsent; that is kept in %s, and goes when %s is mounted again", unsentSummary(s), s.Dir, s.Addr)
}
