//go:build !linux

package main

import (
	"errors"

	"github.com/spf13/cobra"
)

func init() {
	register(func(*globals) *cobra.Command {
		return &cobra.Command{
			Use:                "serve",
			Aliases:            []string{"stdio"},
			Hidden:             true,
			DisableFlagParsing: true,
			RunE: func(*cobra.Command, []string) error {
				return errors.New("the server runs only on Linux; this build has the client verbs")
			},
		}
	})
}
