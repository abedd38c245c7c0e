// Package local is this machine's side of a copy: the file that a download
// fills, the holes of a file, and the chunks of files that are here already.
package local
