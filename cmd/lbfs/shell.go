package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p/shell"
)

func init() { register(newShellCommand) }

const shellHelp = `Besides the verbs, the shell has:
  cd [DIR], pwd       the working folder on the server
  lcd [DIR], lpwd     the one on this machine
  exit                or Ctrl-D

Words are quoted as in sh, and *, ? and [...] match names. Get and put copy to "."
when given one name. Write takes the lines that follow, up to a single dot.
Tab completes, the arrow keys recall, and Ctrl-C cancels a command.`

func newShellCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "shell",
		Short: "Browse a server, or run a script of verbs on one connection",
		Long: `Shell reads verbs from standard input, and runs them on one connection.
If that is not a terminal, the first failure ends it.

` + shellHelp,
		Args:        cobra.NoArgs,
		Annotations: map[string]string{ownsInterrupt: ""},
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := g.dialClient(cmd)
			if err != nil {
				return err
			}
			defer client.Close()
			sh := &shell.Shell{
				Client: client, Verbs: []string{"help"}, In: os.Stdin, Out: os.Stdout,
				Report: func(err error) { report(cmd.ErrOrStderr(), withRemedy(err)) },
				Exec: func(ctx context.Context, c shell.Command) error {
					w := &workspace{Client: client, dir: c.Dir, localDir: c.LocalDir, stdin: c.Stdin}
					w.sent, w.received = client.Traffic()
					return runInShell(context.WithValue(ctx, shellWorkspace{}, w), g, c.Args)
				},
			}
			for _, verb := range fileVerbs {
				sh.Verbs = append(sh.Verbs, verb(g).Name())
			}
			if dir := stateHome(); dir != "" {
				sh.HistoryFile = filepath.Join(dir, "history")
			}
			if err = sh.Run(cmd.Context()); errors.Is(err, context.Canceled) {
				return withExit(exitInterrupted, errors.New("interrupted"))
			}
			return err
		},
	}
}

// runInShell makes the verbs afresh, so that no flag outlasts its line.
func runInShell(ctx context.Context, g *globals, args []string) error {
	root := &cobra.Command{Long: shellHelp, SilenceErrors: true, SilenceUsage: true}
	root.CompletionOptions.DisableDefaultCmd = true
	root.SetUsageTemplate(`{{if .HasParent}}Usage: {{.Use}}

{{.LocalFlags.FlagUsages}}{{end}}{{range .Commands}}  {{rpad .Name .NamePadding}} {{.Short}}
{{end}}`)
	for _, verb := range fileVerbs {
		root.AddCommand(verb(g))
	}
	root.InitDefaultHelpCmd()
	if verb, _, _ := root.Find(args[:1]); verb == root || verb == nil {
		return usageErrorf("there is no verb %q; try help", args[0])
	}
	root.SetArgs(args)
	return root.ExecuteContext(ctx)
}
