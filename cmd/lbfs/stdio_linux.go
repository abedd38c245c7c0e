package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"os/user"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/join"
	"github.com/lbfs9p/lbfs/lbfsproto/hello"
)

func init() { register(newStdioCommand) }

// onDemandIdle outlasts a lease, so that a mount that reconnects finds its session.
const onDemandIdle = 20 * time.Second

func newStdioCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:    "stdio",
		Short:  "Join standard input and output to a directory's server; ssh runs this",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			signal.Ignore(syscall.SIGPIPE) // a makeshift must be cleared away
			s := new(stdioSession)
			defer s.close()
			ended := make(chan error, 1)
			go func() { ended <- s.run(cmd.Context(), g.timeout) }()
			select {
			case err := <-ended:
				return err
			case <-cmd.Context().Done(): // a read of stdin cannot be interrupted
				return cmd.Context().Err()
			}
		},
	}
}

// A serverConn is a session's connection to its server.
type serverConn interface {
	io.ReadWriteCloser
	CloseWrite() error
}

// A stdioSession joins the client on standard input and output to a server.
type stdioSession struct {
	mu     sync.Mutex
	server serverConn // or nil; guarded by mu
}

func (s *stdioSession) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.server != nil {
		_ = s.server.Close() // the client has had all its answers
	}
}

func (s *stdioSession) run(ctx context.Context, timeout time.Duration) error {
	if err := hello.WriteGreeting(os.Stdout); err != nil {
		return err
	}
	dir, err := hello.ReadDir(os.Stdin)
	if err != nil {
		return fmt.Errorf("reading the client's request: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var opening *join.Opening // set if the client has been admitted before its server was there
	var lost error
	server, err := connectServer(ctx, dir, func() {
		if lost = hello.WriteVerdict(os.Stdout, nil); lost == nil {
			opening, lost = join.Open(os.Stdin, os.Stdout)
		}
	})
	s.mu.Lock()
	s.server = server
	s.mu.Unlock()
	switch {
	case errors.Is(lost, io.EOF):
		return nil
	case lost != nil:
		return lost
	case opening != nil && err == nil:
		err = opening.HandOver(server)
	case opening != nil:
	case err == nil:
		err = hello.WriteVerdict(os.Stdout, nil)
	default:
		refusal := &hello.Refusal{Reason: err.Error(), Temporary: errors.Is(err, join.ErrNoAnswer)}
		return cmp.Or(hello.WriteVerdict(os.Stdout, refusal), errReported)
	}
	if err != nil {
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

// connectServer returns a connection to the server of dir, or else to a
// makeshift. It calls meanwhile if it has had to start a server.
func connectServer(ctx context.Context, dir string, meanwhile func()) (serverConn, error) {
	dir, err := expandTilde(cmp.Or(dir, "."))
	if err != nil {
		return nil, err
	}
	if dir, err = exportPath(dir); err != nil {
		return nil, err
	}
	server, failure := joinServer(ctx, dir, meanwhile)
	if failure == nil {
		return server, nil
	}
	if errors.Is(failure, join.ErrNoAnswer) || errors.Is(failure, join.ErrOtherProtocol) {
		return nil, failure
	}
	m, err := startMakeshift(dir, failure)
	if err != nil {
		return nil, failure
	}
	return m, nil
}

func joinServer(ctx context.Context, dir string, meanwhile func()) (*net.UnixConn, error) {
	state, err := defaultStateDir(dir)
	if err != nil {
		return nil, err
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return join.Dial(ctx, state, join.Starter{
		Argv:      []string{self, "serve", "--idle", onDemandIdle.String(), "--state", state, "--", dir},
		BusyCode:  int(exitBusy),
		Meanwhile: meanwhile,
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
