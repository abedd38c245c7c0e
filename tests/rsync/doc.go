// Package rsync tests `lbfs rsync` with the real binary, against the system's rsync.
package rsync
