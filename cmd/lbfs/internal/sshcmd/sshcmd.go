// Package sshcmd reads and changes the user's ssh command, which the client
// library takes from $LBFS_SSH.
package sshcmd

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/kballard/go-shellquote"
)

// Variable is where the command is kept.
const Variable = "LBFS_SSH"

// A Command is ssh, or a wrapper of it, with its flags and without a host.
type Command []string

// Parse splits text as a shell would. Empty text is plain ssh.
func Parse(text string) (Command, error) {
	words, err := shellquote.Split(text)
	if err != nil {
		return nil, fmt.Errorf("the ssh command %q: %w", text, err)
	}
	if len(words) == 0 {
		return Command{"ssh"}, nil
	}
	return words, nil
}

func (c Command) String() string { return shellquote.Join(c...) }

// isOpenSSH reports whether the program is ssh itself, whose flags are known.
func (c Command) isOpenSSH() bool { return strings.TrimSuffix(filepath.Base(c[0]), ".exe") == "ssh" }

// With returns c with a configuration file, unless that is empty, and with
// options of the form Name=value. They win over what c has.
func (c Command) With(config string, options []string) Command {
	var flags []string
	for _, option := range options {
		flags = append(flags, "-o", option)
	}
	if c.isOpenSSH() { // it takes the first value of an option, and the last file
		c = slices.Concat(c[:1], flags, c[1:])
	} else {
		c = slices.Concat(c, flags)
	}
	if config != "" {
		c = append(c, "-F", config)
	}
	return c
}

// Run prepares to run a line on a host, without a terminal there.
func (c Command) Run(ctx context.Context, login, line string) *exec.Cmd {
	args := slices.Clone(c[1:])
	if c.isOpenSSH() {
		args = append(args, "-T", "-x", "-a", "-oClearAllForwardings=yes", "-oPermitLocalCommand=no", "-oRemoteCommand=none")
	}
	if c.isOpenSSH() || strings.HasPrefix(login, "-") {
		args = append(args, "--")
	}
	return exec.CommandContext(ctx, c[0], append(args, login, line)...)
}

// Knows asks the installed ssh whether it has an option, given as Name=value.
// The error is its objection to the value.
func (c Command) Knows(ctx context.Context, option string) (bool, error) {
	program := "ssh"
	if c.isOpenSSH() {
		program = c[0]
	}
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, program, "-G", "-F", os.DevNull, "-o", option, "localhost") // -G does not connect
	cmd.Stderr = &stderr
	err := cmd.Run()
	switch {
	case err == nil:
		return true, nil
	case cmd.ProcessState == nil: // there is no OpenSSH to ask; its options are capitalized
		return option[0] >= 'A' && option[0] <= 'Z', nil
	case strings.Contains(stderr.String(), "Bad configuration option"):
		return false, nil
	}
	objection := strings.TrimPrefix(strings.TrimSpace(stderr.String()), "command-line line 0: ")
	return true, fmt.Errorf("ssh refuses %s: %s", option, objection)
}
