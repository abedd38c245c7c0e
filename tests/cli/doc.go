// Package cli tests the file verbs, the shell and the demo through the binary.
package cli
