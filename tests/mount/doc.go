// Package mount tests `lbfs mount` from outside, through the kernel.
//
// $LBFS_FAULT_ROUNDS sets how long the fault test runs, and $LBFS_SEED seeds it
// and the other random tests.
package mount
