package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"path/filepath"

	"github.com/hugelgupf/p9/linux"
	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/internal/addrlist"
)

// fileVerbs are those that the shell has too.
var fileVerbs []func(*globals) *cobra.Command

func registerFileVerb(verb func(*globals) *cobra.Command) {
	register(verb)
	fileVerbs = append(fileVerbs, verb)
}

// A workspace is what a file verb works in: its own connection, or the shell's.
type workspace struct {
	*cli9p.Client
	dir, localDir  string // the shell's working folders; empty outside it
	stdin          io.Reader
	stdout, stderr io.Writer

	sent, received int64 // before this verb
	failed         bool  // an error has been printed
}

// shellWorkspace is the key of the workspace in the context of a verb that the shell runs.
type shellWorkspace struct{}

// inWorkspace makes a verb's RunE.
func (g *globals) inWorkspace(run func(context.Context, *workspace, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		w, shared := ctx.Value(shellWorkspace{}).(*workspace)
		if !shared {
			client, err := g.dialClient(cmd)
			if err != nil {
				return err
			}
			defer client.Close()
			w = &workspace{Client: client, stdin: &interruptible{ctx: ctx, r: cmd.InOrStdin()}}
		}
		w.stdout, w.stderr = cmd.OutOrStdout(), cmd.ErrOrStderr()
		err := run(ctx, w, args)
		if err == nil && w.failed {
			return errReported
		}
		return withRemedy(err)
	}
}

func (g *globals) dialClient(cmd *cobra.Command) (*cli9p.Client, error) {
	if g.addr == "" {
		return nil, usageErrorf("no server is named; pass -a ADDR or set $LBFS_ADDR")
	} else if _, err := addrlist.Split(g.addr); err != nil {
		return nil, withExit(exitUsage, err)
	}
	client, err := cli9p.Dial(cmd.Context(), g.addr, g.commandOptions(cmd))
	if errno, ok := errors.AsType[linux.Errno](err); ok && (errno == linux.ENOENT || errno == linux.ENOTDIR || errno == linux.EPERM) {
		err = fmt.Errorf("%w; -A must name a folder that the server exports", err)
	}
	if err != nil {
		return nil, withExit(exitUnreachable, err)
	}
	return client, nil
}

// remote returns the server's absolute name for an operand.
func (w *workspace) remote(name string) string {
	if path.IsAbs(name) {
		return path.Clean(name)
	}
	return path.Join("/", w.dir, name)
}

func (w *workspace) local(name string) string {
	if w.localDir == "" || filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(w.localDir, name)
}

// warn prints an error after which the verb goes on, and fails in the end.
func (w *workspace) warn(err error) {
	w.failed = true
	report(w.stderr, withRemedy(err))
}

// each calls f for every operand, unless there is no point in going on.
func (w *workspace) each(ctx context.Context, names []string, f func(name string) error) error {
	for _, name := range names {
		err := f(name)
		if err != nil && (len(names) == 1 || ctx.Err() != nil || errors.Is(err, cli9p.ErrUnreachable)) {
			return err
		} else if err != nil {
			w.warn(err)
		}
	}
	return nil
}

// operands is cobra.RangeArgs for names, where most may be -1. An empty name,
// as from a variable that is not set, would mean the whole working folder.
func operands(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		for _, name := range args {
			if name == "" {
				return errors.New("a name is empty")
			}
		}
		if most >= 0 && len(args) > most {
			return cobra.MaximumNArgs(most)(cmd, args)
		}
		return cobra.MinimumNArgs(least)(cmd, args)
	}
}

// withRemedy adds what to do about an error, where its cause does not say.
func withRemedy(err error) error {
	if errors.Is(err, cli9p.ErrUnreachable) {
		return withExit(exitUnreachable, fmt.Errorf("%w; try again, or wait longer with --timeout", err))
	}
	failure, ok := errors.AsType[*fs.PathError](err)
	if !ok {
		return err
	}
	remedy := ""
	switch errno, _ := errors.AsType[linux.Errno](err); {
	case errno == linux.EROFS:
		remedy = "the server, or this key, allows only reading"
	case errno == linux.ENOSPC:
		remedy = "free some space on the server"
	case errno == linux.EISDIR && (failure.Op == "get" || failure.Op == "put" || failure.Op == "cp"):
		remedy = "copy it with -r"
	case errno == linux.ENOTEMPTY && failure.Op == "remove":
		remedy = "remove what is in it too with -r"
	case errno == linux.ENOENT && failure.Op == "mkdir":
		remedy = "make the folders above it too with -p"
	case errno == linux.ENOENT && (failure.Op == "put" || failure.Op == "write" || failure.Op == "create"):
		remedy = "make its folder first with mkdir -p"
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, remedy)
}

// An interruptible gives up a read when its context ends, and is not read again.
type interruptible struct {
	ctx context.Context
	r   io.Reader
	buf [64 << 10]byte
}

func (i *interruptible) Read(p []byte) (int, error) {
	var n int
	done := make(chan error, 1)
	buf := i.buf[:min(len(p), len(i.buf))]
	go func() {
		var err error
		n, err = i.r.Read(buf)
		done <- err
	}()
	select {
	case <-i.ctx.Done():
		return 0, i.ctx.Err()
	case err := <-done:
		return copy(p, buf[:n]), err
	}
}
