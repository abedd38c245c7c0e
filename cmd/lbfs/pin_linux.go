package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/mounts"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func init() {
	register(newPinCommand)
	register(newUnpinCommand)
}

func newPinCommand(*globals) *cobra.Command {
	var list bool
	cmd := &cobra.Command{
		Use:   "pin PATH... | --list [MOUNTPOINT...]",
		Short: "Keep a tree of a mount whole in its cache",
		Long: `Pin fetches each file or tree, and returns when the mount's cache has all of it.
It is then kept up to date while the server is there, and never dropped, also by
later mounts of that cache. One that does not fit the cache is refused.

With "lbfs mount --offline", what is pinned can be used without the server.`,
		Example: `  lbfs pin ~/work/thesis
  lbfs pin --list`,
		Args: operands(0, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if list {
				return listPins(cmd.OutOrStdout(), args)
			} else if len(args) == 0 {
				return usageErrorf("give a path in a mount to pin, or --list")
			}
			return eachInMount(args, func(at placeInMount) error { return pin(cmd.Context(), cmd.ErrOrStderr(), at) })
		},
	}
	cmd.Flags().BoolVar(&list, "list", false, "list what is pinned, in the given mounts or in all of yours")
	return cmd
}

func newUnpinCommand(*globals) *cobra.Command {
	return &cobra.Command{
		Use:     "unpin PATH...",
		Short:   "Let a mount's cache drop a pinned tree again",
		Long:    "Unpin undoes \"lbfs pin\". The files stay in the cache until it needs their room.",
		Example: `  lbfs unpin ~/work/thesis`,
		Args:    operands(1, -1),
		RunE:    func(_ *cobra.Command, args []string) error { return eachInMount(args, unpin) },
	}
}

// A placeInMount is a path as a pin has it, and the mount that it is in.
type placeInMount struct{ mountpoint, path string }

func (at placeInMount) String() string { return filepath.Join(at.mountpoint, at.path) }

func placeOf(name string) (placeInMount, error) {
	full, err := mounts.Resolve(name)
	if err != nil {
		return placeInMount{}, err
	}
	mountpoint := mountAround(full)
	if _, err := readMountStatus(mountpoint); err != nil && mountpoint == full {
		return placeInMount{}, errors.New("it is not in an lbfs mount of yours")
	} else if err != nil {
		return placeInMount{}, err
	}
	below, err := filepath.Rel(mountpoint, full)
	return placeInMount{mountpoint, filepath.Join("/", below)}, err
}

// eachInMount goes on after a failure.
func eachInMount(names []string, do func(placeInMount) error) error {
	var failures []error
	for _, name := range names {
		at, err := placeOf(name)
		if err == nil {
			err = do(at)
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", name, err))
		}
	}
	return errors.Join(failures...)
}

// tellMount reads an attribute whose value is why the request has failed, or empty.
func tellMount(path, attribute string) error {
	failure := make([]byte, 64<<10) // no attribute is longer
	n, err := unix.Getxattr(path, attribute, failure)
	switch {
	case errors.Is(err, unix.EOPNOTSUPP):
		return errors.New("that mount is of an older lbfs, which has no pins; mount it again")
	case err != nil:
		return err
	case n > 0:
		return errors.New(string(failure[:n]))
	}
	return nil
}

func (at placeInMount) pin() (cache.Pin, error) {
	s, err := askMount(at.mountpoint)
	if err != nil {
		return cache.Pin{}, err
	}
	i := slices.IndexFunc(s.Pins, func(p cache.Pin) bool { return p.Path == at.path })
	if i < 0 {
		return cache.Pin{}, errors.New(`it is not pinned itself; see "lbfs pin --list"`)
	}
	return s.Pins[i], nil
}

func pin(ctx context.Context, stderr io.Writer, at placeInMount) error {
	done := make(chan error, 1)
	go func() { done <- tellMount(at.String(), "system.lbfs.pin") }()
	var ticks <-chan time.Time
	if show.IsTerminal(stderr) {
		ticks = time.Tick(250 * time.Millisecond)
	}
	line := show.NewProgress(stderr)
	defer line.Clear()
	for {
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
			return ctx.Err()
		case <-ticks:
		}
		if p, err := at.pin(); err == nil {
			line.Draw(pinSummary(p))
		} else {
			line.Draw("counting its files")
		}
	}
}

func unpin(at placeInMount) error {
	p, err := at.pin()
	if err != nil {
		return err
	}
	return tellMount(at.mountpoint, "system.lbfs.unpin."+p.ID)
}

func pinSummary(p cache.Pin) string {
	size := show.Count(p.Files, "file") + ", " + show.Size(p.Bytes)
	switch {
	case p.Problem != "":
		return size + "; not whole: " + oneLine(p.Problem)
	case p.MissingFiles > 0:
		return fmt.Sprintf("%s; %s and %s to go", size, show.Count(p.MissingFiles, "file"), show.Size(p.MissingBytes))
	case !p.Ready:
		return size + "; being checked"
	}
	return size + "; all here"
}

func listPins(w io.Writer, mountpoints []string) error {
	if len(mountpoints) == 0 {
		all, err := mounts.List()
		if err != nil {
			return err
		}
		for _, m := range all {
			if m.Type == mounts.Type && m.Owner == os.Getuid() {
				mountpoints = append(mountpoints, m.Dir)
			}
		}
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	shown := show.Namer(w)
	err := eachInMount(mountpoints, func(at placeInMount) error {
		s, err := askMount(at.mountpoint)
		for _, p := range s.Pins {
			fmt.Fprintf(table, "%s\t%s\n", shown(filepath.Join(at.mountpoint, p.Path)), pinSummary(p))
		}
		return err
	})
	return errors.Join(err, table.Flush())
}

// leavingSummary says whether it is safe to leave the network.
func leavingSummary(s cache.Status) string {
	i := slices.IndexFunc(s.Pins, func(p cache.Pin) bool { return !p.Ready })
	switch {
	case !s.Offline:
		return "no, this mount needs its server; mount with --offline"
	case len(s.Pins) == 0:
		return "only with what happens to be cached; see lbfs pin"
	case i >= 0:
		return "not yet, for " + s.Pins[i].Path
	case hasUnsent(s):
		return "yes, though others will not see what is unsent"
	}
	return "yes"
}
