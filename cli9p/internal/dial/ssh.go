package dial

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"github.com/kballard/go-shellquote"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/hello"
)

// defaultRemote reads the same in sh, csh, fish and rc. It adds the usual
// homes of a user's own programs, which ssh's PATH lacks.
const defaultRemote = `sh -c 'PATH="$PATH:$HOME/.local/bin:$HOME/bin:$HOME/go/bin"; exec lbfs stdio'`

// warned holds the hosts whose login noise has been reported, so that
// reconnecting does not repeat it.
var warned sync.Map

func dialSSH(ctx context.Context, a lbfsproto.Addr, stderr io.Writer) (io.ReadWriteCloser, error) {
	argv, err := sshCommand(a)
	if err != nil {
		return nil, permanentError{err}
	}
	if stderr == nil {
		stderr = io.Discard
	}
	messages := holdMessages(stderr)
	defer messages.release()
	p, err := startProcess(argv, messages)
	if err != nil {
		return nil, fmt.Errorf("starting ssh: %w", err)
	}
	stop := context.AfterFunc(ctx, p.abort)
	noise, err := greet(p, a)
	if !stop() {
		err = fmt.Errorf("waiting for ssh: %w", ctx.Err())
	}
	if err != nil {
		p.Close()
		if errors.Is(err, io.EOF) {
			err = whyEnded(a, p.cmd.ProcessState.ExitCode(), messages.takeLast(), noise)
		}
		return nil, err
	}
	if noise != "" {
		if _, again := warned.LoadOrStore(a.Host, true); !again {
			fmt.Fprintf(messages, "lbfs: ignoring %s\n", loginNoise(a, noise))
		}
	}
	return p, nil
}

func sshCommand(a lbfsproto.Addr) ([]string, error) {
	argv, err := shellquote.Split(os.Getenv("LBFS_SSH"))
	if err != nil {
		return nil, fmt.Errorf("$LBFS_SSH: %w", err)
	}
	if len(argv) == 0 {
		argv = []string{"ssh"}
	}
	program, err := exec.LookPath(argv[0])
	if err != nil {
		return nil, fmt.Errorf("cannot run %q; install OpenSSH, or name an ssh command in $LBFS_SSH", argv[0])
	}
	argv[0] = program
	host := a.Host
	if a.User != "" {
		host = a.User + "@" + host
	}
	if strings.TrimSuffix(filepath.Base(program), ".exe") == "ssh" {
		// Undo what a config meant for logins may ask for.
		argv = append(argv, "-T", "-x", "-a", "-oClearAllForwardings=yes", "-oPermitLocalCommand=no", "-oRemoteCommand=none", "--")
	} else if strings.HasPrefix(host, "-") {
		argv = append(argv, "--")
	}
	remote := defaultRemote
	if command := os.Getenv("LBFS_REMOTE"); command != "" {
		remote = command + " stdio"
	}
	return append(argv, host, remote), nil
}

func greet(conn io.ReadWriter, a lbfsproto.Addr) (noise string, err error) {
	// If this fails then ssh has ended, and reading finds out why.
	_ = hello.WriteDir(conn, a.Path)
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

func loginNoise(a lbfsproto.Addr, noise string) string {
	return fmt.Sprintf("output from a login script on %s (%.60q); make it print only in interactive shells", a.Host, strings.TrimSpace(noise))
}

// whyEnded explains an ssh that exited before the server's verdict.
func whyEnded(a lbfsproto.Addr, status int, lastWords, noise string) error {
	const sshFailed, notExecutable, notFound = 255, 126, 127
	said := cmp.Or(lastWords, fmt.Sprintf("exit status %d", status))
	switch {
	case status == notFound || status == notExecutable || strings.Contains(strings.ToLower(said), "command not found"):
		return permanentf("lbfs cannot be run on %s (%s); install it there, in PATH or ~/.local/bin, or set $LBFS_REMOTE to its path", a.Host, said)
	case status == sshFailed || status < 0:
		err := fmt.Errorf("%s; check that ssh alone can log in to %s", strings.TrimSuffix(said, "."), a.Host)
		for _, lasting := range []string{"Permission denied", "Host key verification failed", "invalid characters", "bad configuration", "Too many authentication failures"} {
			if strings.Contains(said, lasting) {
				return permanentError{err}
			}
		}
		return err
	case noise != "":
		return permanentf("lbfs did not start (%s); there was only %s", said, loginNoise(a, noise))
	}
	return permanentf("lbfs on %s ended without serving (%s); check that `lbfs version` runs there over ssh, and is this release", a.Host, said)
}
