package transfer

import "os"

// reuseOff makes every transfer move all its bytes. Leases and compression
// stay, so a benchmark can tell what reuse alone saves.
var reuseOff = os.Getenv("LBFS_NO_REUSE") != ""
