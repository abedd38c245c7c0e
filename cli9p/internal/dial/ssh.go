package dial

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/hello"
)

// masterHeadStart is how long a shared connection has to answer, before a
// connection of our own is tried beside it.
const masterHeadStart = 2 * time.Second

// warned holds the hosts whose login noise has been reported, so that
// reconnecting does not repeat it.
var warned sync.Map

func dialSSH(ctx context.Context, a lbfsproto.Addr, opts Options) (io.ReadWriteCloser, error) {
	if opts.Stderr == nil {
		opts.Stderr = io.Discard
	}
	c, err := newSSHCommand(a, opts)
	if err != nil {
		return nil, err
	}
	var p *process
	switch {
	case opts.Redial != nil:
		p, err = opts.Redial.ssh(ctx, c)
	case c.openSSH:
		p, err = c.runPastDeadMaster(ctx, manner{unattended: !canPrompt()})
	default: // a wrapper may be waiting for a password, and is not run twice meanwhile
		p, err = c.run(ctx, manner{unattended: !canPrompt()})
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

// runPastDeadMaster runs ssh as the user has configured it. That may join a
// master, which for many is the only way in without a password. But a master
// does not notice that its link has gone silent. So if it is slow, an ssh
// with its own connection runs beside it, and the first to be greeted is used.
func (c sshCommand) runPastDeadMaster(ctx context.Context, m manner) (*process, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var own *process
	var ownErr error
	var wg sync.WaitGroup
	wg.Go(func() {
		select {
		case <-ctx.Done():
			return
		case <-time.After(masterHeadStart):
		}
		// A first ssh may just be waiting for a password, so there only a sure master counts.
		state := c.master(ctx)
		if state == noMaster || state == masterUnknown && c.opts.Redial == nil || ctx.Err() != nil {
			return
		}
		own, ownErr = c.run(ctx, manner{unattended: true, unshared: true})
		if ownErr == nil {
			cancel()
		} else if c.opts.Redial == nil && ctx.Err() == nil {
			fmt.Fprintf(c.opts.Stderr, "lbfs: waiting for ssh's shared connection; if it is dead, end it with `ssh -O exit %s`\n", c.addr.Host)
		}
	})
	shared, err := c.run(ctx, m)
	cancel()
	wg.Wait()
	switch {
	case err == nil && own != nil:
		own.Close()
	case own != nil:
		return own, nil
	case err != nil && isLoginRefusal(ownErr):
		return nil, ownErr
	}
	return shared, err
}

// run runs ssh once, and returns it when the server has admitted us.
func (c sshCommand) run(ctx context.Context, m manner) (*process, error) {
	cmd := deafToTerminal(c.argv(m))
	var guard promptGuard
	if m.unattended {
		guard.attach(cmd)
		defer guard.close()
	}
	messages := &heldMessages{w: c.opts.Stderr}
	defer messages.release()
	p, err := startProcess(cmd, messages)
	if err != nil {
		return nil, fmt.Errorf("starting ssh: %w", err)
	}
	stop := context.AfterFunc(ctx, p.abort)
	noise, err := greet(p, c.addr, []byte(c.opts.Opening))
	if !stop() {
		err = fmt.Errorf("waiting for ssh: %w", ctx.Err())
	}
	if err != nil {
		p.end()
		if errors.Is(err, io.EOF) || guard.prompted() && ctx.Err() != nil {
			err = sshEnd{addr: c.addr, status: p.cmd.ProcessState.ExitCode(), messages: messages, noise: noise, prompted: guard.prompted()}.explain()
		}
		return nil, err
	}
	if noise != "" {
		if _, again := warned.LoadOrStore(c.addr.Host, true); !again {
			fmt.Fprintf(messages, "lbfs: ignoring %s\n", loginNoise(c.addr, noise))
		}
	}
	return p, nil
}

func greet(conn *process, a lbfsproto.Addr, opening []byte) (noise string, err error) {
	// If these fail then ssh has ended, and reading finds out why.
	_ = hello.WriteDir(conn, a.Path)
	_ = conn.writeAhead(opening)
	version, noise, err := hello.ReadGreeting(conn)
	switch {
	case errors.Is(err, hello.ErrNoGreeting):
		return noise, permanentf("%w, only %s", err, loginNoise(a, noise))
	case err != nil:
		return noise, err
	case version != hello.Version:
		return noise, permanentf("lbfs on %s speaks protocol %d and this one speaks %d; install the same release on both ends",
			a.Host, version, hello.Version)
	}
	return noise, hello.ReadVerdict(conn)
}
