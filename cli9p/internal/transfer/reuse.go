package transfer

import "os"

// ReuseOff makes every transfer move all its bytes. Leases and compression
// stay, so a benchmark can tell what reuse alone saves.
var ReuseOff = os.Getenv("LBFS_NO_REUSE") != ""
