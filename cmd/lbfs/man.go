package main

import (
	"os"
	"regexp"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

func init() { register(newManCommand) }

func newManCommand(*globals) *cobra.Command {
	return &cobra.Command{
		Use:   "man DIR",
		Short: "Write the man pages into a folder",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o777); err != nil {
				return err
			}
			helpToMarkdown(cmd.Root())
			return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "1", Source: "lbfs", Manual: "lbfs manual"}, args[0])
		},
	}
}

var indentedLines = regexp.MustCompile(`(?m)(^  .*\n?)+`)

// helpToMarkdown fences the tables in help texts, which would else be reflowed.
func helpToMarkdown(cmd *cobra.Command) {
	cmd.Long = indentedLines.ReplaceAllString(cmd.Long+"\n", "\n```\n$0```\n")
	for _, sub := range cmd.Commands() {
		helpToMarkdown(sub)
	}
}
