// Package local is this machine's side of a copy: its trees as a source and as
// a destination, one version of a file that is being written, the file that a
// download fills, and the chunks of files that are here already.
package local
