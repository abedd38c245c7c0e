package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func init() { registerFileVerb(newConflictsCommand) }

// unsentPrefix tells the IDs of a mount's unsent saves from those of the server's conflicts.
const unsentPrefix = "unsent-"

// A keptVersion is a conflict, or a save that a mount has not been able to send.
type keptVersion struct {
	ID    string    `json:"id"`
	Path  string    `json:"path"`
	Size  int64     `json:"size"`
	Time  time.Time `json:"time,omitzero"`
	Error string    `json:"error,omitempty"`
	File  string    `json:"file,omitempty"` // the local file with an unsent save's bytes
}

type conflictsVerb struct {
	g      globals
	mount  string
	json   bool
	unsent []keptVersion
}

func newConflictsCommand(g *globals) *cobra.Command {
	var v conflictsVerb
	list := func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			v.mount = args[0]
		}
		if sub := commandAfterMount(cmd, args); sub != nil {
			return sub.RunE(cmd, args[2:])
		}
		return v.run(g, v.list)(cmd, nil)
	}
	cmd := &cobra.Command{
		Use:   "conflicts [MOUNTPOINT]",
		Short: "List, compare, restore and discard versions that lost to another save",
		Long: `When two clients save one file, the last to close wins, and the server keeps the
version that lost until it is dropped. Conflicts lists such versions.

Given a mount point, it asks that mount's server, and also lists the saves that the
mount has not been able to send. The other commands take the mount point before
their name, or with -m. If no server is named, it is the mount that you are in.

Restore saves the version that lost as the file, and drops it from the list. It
first copies the version that won to ~/.local/state/lbfs/replaced on this machine.`,
		Args: func(cmd *cobra.Command, args []string) error {
			if sub := commandAfterMount(cmd, args); sub != nil {
				return sub.ValidateArgs(args[2:])
			}
			return operands(0, 1)(cmd, args)
		},
		RunE: list,
	}
	cmd.PersistentFlags().StringVarP(&v.mount, "mount", "m", "", "the `mountpoint` whose server and unsent saves are meant")
	cmd.PersistentFlags().BoolVar(&v.json, "json", false, "list a JSON object on each line")
	cmd.AddCommand(
		&cobra.Command{Use: "list [MOUNTPOINT]", Short: "List the kept versions", Args: operands(0, 1), RunE: list},
		&cobra.Command{Use: "get ID [LOCAL]", Short: "Copy a kept version to a new file, or to standard output", Args: operands(1, 2), RunE: v.run(g, v.get)},
		&cobra.Command{Use: "diff ID", Short: "Show what restoring a kept version would change", Args: operands(1, 1), RunE: v.run(g, v.onConflict(diffConflict))},
		&cobra.Command{Use: "restore ID", Short: "Put a kept version back in its file's place", Args: operands(1, 1), RunE: v.run(g, v.onConflict(restoreConflict))},
		&cobra.Command{Use: "drop ID...", Short: "Discard kept versions for good", Args: operands(1, -1), RunE: v.run(g, v.drop)},
	)
	return cmd
}

// commandAfterMount returns the command that args name after a mount point, or nil.
func commandAfterMount(cmd *cobra.Command, args []string) *cobra.Command {
	for _, sub := range cmd.Commands() {
		if len(args) > 1 && args[0] != "" && sub.Name() == args[1] {
			return sub
		}
	}
	return nil
}

// run reads the mount's status first. A verb connects only if it has to, as
// unsent saves matter most when the server is away.
func (v *conflictsVerb) run(g *globals, verb func(*cobra.Command, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		v.g = *g
		inShell := cmd.Context().Value(shellWorkspace{}) != nil
		if v.mount == "" && !inShell && g.addr == defaultAddr() && g.aname == "" {
			v.mount = currentMount()
		}
		if v.mount == "" {
			return verb(cmd, args)
		} else if inShell {
			return usageErrorf("the shell keeps to its own server; run `lbfs conflicts %s` outside it", v.mount)
		}
		text, err := readMountStatus(v.mount)
		if err != nil {
			return err
		}
		var status struct {
			Addr, Aname string
			Dir         string `json:"cache_dir"`
			Unsent      []keptVersion
		}
		if err := json.Unmarshal(text, &status); err != nil {
			return fmt.Errorf("the status of the mount at %s: %w", v.mount, err)
		}
		v.g.addr, v.g.aname, v.unsent = status.Addr, status.Aname, status.Unsent
		v.g.reachAsMount(status.Dir)
		return verb(cmd, args)
	}
}

func (v *conflictsVerb) list(cmd *cobra.Command, _ []string) error {
	var kept []keptVersion
	failure := v.g.inWorkspace(func(ctx context.Context, w *workspace, _ []string) error {
		conflicts, err := w.Conflicts(ctx)
		for _, k := range conflicts {
			kept = append(kept, keptVersion{ID: k.ID, Path: k.Path, Size: k.Size, Time: k.Time})
		}
		return err
	})(cmd, nil)
	out := cmd.OutOrStdout()
	table, shown := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0), show.Namer(out)
	for _, k := range append(kept, v.unsent...) {
		if v.json {
			if err := show.JSON(out, k); err != nil {
				return err
			}
			continue
		}
		when := "not sent"
		if !k.Time.IsZero() {
			when = k.Time.Format(time.DateTime)
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s", shown(k.ID), when, k.Size, shown(k.Path))
		if k.Error != "" {
			fmt.Fprintf(table, "  (%s)", oneLine(k.Error))
		}
		fmt.Fprintln(table)
	}
	return errors.Join(table.Flush(), failure)
}

// findUnsent returns nil for an ID that is the server's.
func (v *conflictsVerb) findUnsent(id string) (*keptVersion, error) {
	i := slices.IndexFunc(v.unsent, func(k keptVersion) bool { return k.ID == id })
	switch {
	case i >= 0:
		return &v.unsent[i], nil
	case !strings.HasPrefix(id, unsentPrefix):
		return nil, nil
	case v.mount == "":
		return nil, usageErrorf("%s is in a mount's cache; name the mount point with -m", id)
	}
	return nil, fmt.Errorf("the mount at %s has no %s; it may have been sent since", v.mount, id)
}

func (v *conflictsVerb) get(cmd *cobra.Command, args []string) error {
	unsent, err := v.findUnsent(args[0])
	if err != nil {
		return err
	}
	if unsent == nil {
		return v.g.inWorkspace(func(ctx context.Context, w *workspace, _ []string) error {
			return deliver(w, args[1:], func(to io.Writer) error { return w.ReadConflict(ctx, args[0], to) })
		})(cmd, nil)
	}
	if unsent.File == "" {
		return fmt.Errorf("%s has no file of its own, since the server has not refused it; read %s through the mount", args[0], unsent.Path)
	}
	f, err := os.Open(unsent.File)
	if err != nil {
		return err
	}
	defer f.Close()
	return deliver(&workspace{stdout: cmd.OutOrStdout()}, args[1:], func(to io.Writer) error {
		_, err := io.Copy(to, f)
		return err
	})
}

// deliver writes to the file that is named, or else to standard output. It
// replaces no file: that would lose one version to save another.
func deliver(w *workspace, name []string, write func(io.Writer) error) error {
	if len(name) == 0 {
		return write(w.stdout)
	}
	f, err := os.OpenFile(w.local(name[0]), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%s exists; choose another name", name[0])
	} else if err != nil {
		return err
	}
	if err = errors.Join(write(f), f.Sync(), f.Close()); err != nil {
		_ = os.Remove(f.Name()) // the error says that it is not whole
	}
	return err
}

func (v *conflictsVerb) drop(cmd *cobra.Command, args []string) error {
	var onServer []string
	for _, id := range args {
		unsent, err := v.findUnsent(id)
		if unsent != nil {
			err = discardUnsent(v.mount, id)
		} else {
			onServer = append(onServer, id)
		}
		if err != nil {
			return err
		}
	}
	if len(onServer) == 0 {
		return nil
	}
	return v.g.inWorkspace(func(ctx context.Context, w *workspace, ids []string) error {
		return w.each(ctx, ids, func(id string) error { return w.DropConflict(ctx, id) })
	})(cmd, onServer)
}
