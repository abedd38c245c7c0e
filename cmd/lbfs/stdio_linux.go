package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/user"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/join"
	"github.com/lbfs9p/lbfs/lbfsproto/hello"
)

func init() { register(newStdioCommand) }

// onDemandIdle outlasts a lease, so that a client that reconnects finds its session.
const onDemandIdle = 20 * time.Second

func newStdioCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:    "stdio",
		Short:  "Join standard input and output to a directory's server; ssh runs this",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			session := make(chan error, 1)
			go func() { session <- stdioSession(cmd.Context(), g.timeout) }()
			select {
			case err := <-session:
				return err
			case <-cmd.Context().Done(): // a read of stdin cannot be interrupted
				return cmd.Context().Err()
			}
		},
	}
}

func stdioSession(ctx context.Context, timeout time.Duration) error {
	if err := hello.WriteGreeting(os.Stdout); err != nil {
		return err
	}
	dir, err := hello.ReadDir(os.Stdin)
	if err != nil {
		return fmt.Errorf("reading the client's request: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	server, err := joinServer(ctx, dir)
	if err != nil {
		refusal := &hello.Refusal{Reason: err.Error(), Temporary: errors.Is(err, join.ErrNoAnswer)}
		return cmp.Or(hello.WriteVerdict(os.Stdout, refusal), errReported)
	}
	defer server.Close()
	if err := hello.WriteVerdict(os.Stdout, nil); err != nil {
		return err
	}
	// Errors from here on are one end's leaving, which the other end sees as such.
	go func() {
		_, _ = io.Copy(server, os.Stdin)
		_ = server.CloseWrite()
	}()
	_, _ = io.Copy(os.Stdout, server)
	return nil
}

func joinServer(ctx context.Context, dir string) (*net.UnixConn, error) {
	dir, err := expandTilde(cmp.Or(dir, "."))
	if err != nil {
		return nil, err
	}
	if dir, err = exportPath(dir); err != nil {
		return nil, err
	}
	state, err := defaultStateDir(dir)
	if err != nil {
		return nil, err
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return join.Dial(ctx, state, join.Starter{
		Argv:     []string{self, "serve", "--idle", onDemandIdle.String(), "--state", state, "--", dir},
		BusyCode: int(exitBusy),
	})
}

// expandTilde does for ~ and ~user what the remote shell was kept from doing.
func expandTilde(dir string) (string, error) {
	if !strings.HasPrefix(dir, "~") {
		return dir, nil
	}
	name, rest, _ := strings.Cut(dir[1:], "/")
	if name == "" {
		home, err := os.UserHomeDir()
		return home + "/" + rest, err
	}
	account, err := user.Lookup(name)
	if err != nil {
		return "", fmt.Errorf("cannot serve %q: there is no user %q; give the full path, or start it with ./", dir, name)
	}
	return account.HomeDir + "/" + rest, nil
}
