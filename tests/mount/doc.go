// Package mount tests `lbfs mount` from outside, through the kernel.
//
// Most tests run in both modes, as the subtests "default" and "write-behind".
// $LBFS_FAULT_ROUNDS sets how long the fault tests run, and $LBFS_SEED seeds them
// and the other random tests.
package mount
