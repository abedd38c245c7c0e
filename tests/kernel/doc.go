// Package kernel tests lbfs with plain 9P2000.L clients: Linux's own, in a
// virtual machine, diod's tools, and one that sends single messages.
//
// docs/kernel.md has the recipes that these tests run.
package kernel
