package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

var verbs []func(*globals) *cobra.Command

// register adds a verb. Each verb's file calls it from init.
//
// The verb's RunE finds the globals parsed, and cmd.Context() cancelled by the
// first SIGINT, SIGTERM or SIGHUP. A second SIGINT or SIGTERM ends the process.
func register(verb func(*globals) *cobra.Command) { verbs = append(verbs, verb) }

// ownsInterrupt is the key in Annotations of a verb that handles SIGINT itself.
const ownsInterrupt = "owns-interrupt"

const rootHelp = `lbfs is a network file system for slow links. It speaks 9P2000.L, and sends
only the parts of a file that the other end does not already hold.

Addresses:
  [user@]host:/dir            ssh; needs only lbfs on the other end
  tls!host!port               TLS with pinned keys; see "lbfs keygen"
  tcp!host!port, host:port    plain TCP; a bare host means port 564
  unix!path, ./path           a unix socket
  vsock!cid!port              between a virtual machine and its host

Environment:
  LBFS_ADDR, LBFS_KEY, LBFS_SERVER_KEY   defaults for -a, --key, --server-key
  LBFS_SSH      the ssh command, such as "ssh -p 2222"
  LBFS_REMOTE   the command that runs lbfs at the far end of ssh

` + exitHelp

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:               "lbfs",
		Short:             "A network file system that sends only what changed",
		Long:              rootHelp,
		Version:           versionLine(),
		SilenceErrors:     true,
		SilenceUsage:      true,
		DisableAutoGenTag: true,
	}
	root.SetVersionTemplate("{{.Version}}\n")
	g := new(globals)
	g.addFlags(root)
	for _, verb := range verbs {
		root.AddCommand(verb(g))
	}
	return root
}

// execute runs the verb that root's arguments name, and reports its error.
func execute(root *cobra.Command) exitCode {
	started := false
	wrapVerbs(root, &started)
	cmd, err := root.ExecuteC()
	if err != nil && !started {
		problem := strings.Join(strings.Fields(err.Error()), " ")
		if cmd.HasParent() {
			problem += "; usage: " + cmd.UseLine()
		}
		err = usageErrorf("%s; see `%s --help`", problem, cmd.CommandPath())
	}
	return report(root.ErrOrStderr(), err)
}

// wrapVerbs gives each verb its context, and notes when one starts:
// an error before that is about the command line.
func wrapVerbs(cmd *cobra.Command, started *bool) {
	for _, sub := range cmd.Commands() {
		wrapVerbs(sub, started)
	}
	run := cmd.RunE
	if run == nil {
		return
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		*started = true
		signals := []os.Signal{syscall.SIGTERM}
		if _, own := cmd.Annotations[ownsInterrupt]; !own {
			signals = append(signals, os.Interrupt)
		}
		if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
			signals = append(signals, syscall.SIGHUP)
			// A terminal that closes sends two: the kernel's and the shell's.
			signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), signals...)
		defer stop()
		context.AfterFunc(ctx, stop)
		cmd.SetContext(ctx)
		err := run(cmd, args)
		if ctx.Err() == nil || err == nil {
			return err
		}
		if !errors.Is(err, context.Canceled) && !errors.Is(err, context.Cause(ctx)) {
			return withExit(exitInterrupted, fmt.Errorf("interrupted: %w", err))
		}
		return withExit(exitInterrupted, errors.New("interrupted"))
	}
}
