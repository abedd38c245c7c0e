// Package power tests the real binary under power cuts, and on small and full
// disks. The disks are ext4 images, so the tests need root.
//
// $LBFS_POWER_CUTS is the number of cuts in each test that cuts at random, shared
// among its cases. $LBFS_SEED seeds their changes and their moments.
package power
