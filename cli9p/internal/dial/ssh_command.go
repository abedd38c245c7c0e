package dial

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/kballard/go-shellquote"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// defaultRemote reads the same in sh, csh, fish and rc. It adds the usual
// homes of a user's own programs, which ssh's PATH lacks.
const defaultRemote = `sh -c 'PATH="$PATH:$HOME/.local/bin:$HOME/bin:$HOME/go/bin"; exec lbfs stdio'`

// An sshCommand is the user's way to run ssh, and the host to run it for.
type sshCommand struct {
	addr    lbfsproto.Addr
	opts    Options
	words   []string // of $LBFS_SSH; the first is a full path
	openSSH bool     // the program is ssh itself, not a wrapper whose flags are unknown
}

// A manner is how one run of ssh behaves.
type manner struct {
	unattended bool // nobody can answer a prompt
	unshared   bool // it makes a connection of its own, whatever ControlPath says
}

func newSSHCommand(a lbfsproto.Addr, opts Options) (sshCommand, error) {
	words, err := shellquote.Split(os.Getenv("LBFS_SSH"))
	if err != nil {
		return sshCommand{}, permanentf("$LBFS_SSH: %w", err)
	}
	if len(words) == 0 {
		words = []string{"ssh"}
	}
	program, err := exec.LookPath(words[0])
	if err != nil {
		return sshCommand{}, permanentf("cannot run %q; install OpenSSH, or name an ssh command in $LBFS_SSH", words[0])
	}
	words[0] = program
	return sshCommand{addr: a, opts: opts, words: words, openSSH: strings.TrimSuffix(filepath.Base(program), ".exe") == "ssh"}, nil
}

// argv returns the command line that starts lbfs on the host.
func (c sshCommand) argv(m manner) []string {
	argv := slices.Clone(c.words)
	if c.openSSH {
		if m.unattended {
			argv = unattendedFlags(argv)
		}
		// Undo what a config meant for logins may ask for.
		argv = append(argv, "-T", "-x", "-a", "-oClearAllForwardings=yes", "-oPermitLocalCommand=no", "-oRemoteCommand=none")
		if c.opts.Lasting { // or the user's own logins would end with this connection
			argv = append(argv, "-oControlMaster=no")
		}
	}
	if m.unshared {
		argv = append(argv, "-S", "none")
	}
	remote := defaultRemote
	if command := os.Getenv("LBFS_REMOTE"); command != "" {
		remote = command + " stdio"
	}
	return append(c.withHost(argv), remote)
}

// unattendedFlags keeps ssh from asking, and makes it say why it fails. The
// options go first, since ssh takes the first value that it is given.
func unattendedFlags(argv []string) []string {
	prompts := "-oBatchMode=yes"
	if forcedAskpass() != "" {
		prompts = "-oNumberOfPasswordPrompts=1"
	}
	argv = slices.DeleteFunc(argv, func(word string) bool { return word == "-q" })
	return slices.Insert(argv, 1, prompts, "-oLogLevel=ERROR")
}

func (c sshCommand) withHost(argv []string) []string {
	host := login(c.addr)
	if c.openSSH || strings.HasPrefix(host, "-") {
		argv = append(argv, "--")
	}
	return append(argv, host)
}

// login returns an address's user and host as ssh takes them.
func login(a lbfsproto.Addr) string {
	if a.User == "" {
		return a.Host
	}
	return a.User + "@" + a.Host
}

// A masterState says whether ssh would join a connection that another ssh has made (ControlMaster).
type masterState int

const (
	noMaster      masterState = iota
	masterRunning             // its link may be dead all the same
	masterUnknown             // ssh did not say in time, as when the master has been stopped
)

func (c sshCommand) master(ctx context.Context) masterState {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	argv := c.withHost(slices.Concat(c.words, []string{"-O", "check"}))
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.WaitDelay = exitGrace / 4
	out, _ := cmd.CombinedOutput() // a wrapper's exit code says nothing
	switch {
	case strings.Contains(string(out), "Master running"):
		return masterRunning
	case c.openSSH && ctx.Err() != nil:
		return masterUnknown
	}
	return noMaster
}

// forcedAskpass returns the program that the user has set up to answer all of
// ssh's prompts, or "".
func forcedAskpass() string {
	if os.Getenv("SSH_ASKPASS_REQUIRE") != "force" {
		return ""
	}
	return os.Getenv("SSH_ASKPASS")
}

// canPrompt reports whether ssh has any way to ask for a password. Without
// one, it would try an empty password three times.
func canPrompt() bool {
	return hasTerminal() || os.Getenv("DISPLAY") != "" || os.Getenv("WAYLAND_DISPLAY") != "" || forcedAskpass() != ""
}
