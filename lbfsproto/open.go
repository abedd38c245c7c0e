package lbfsproto

import "github.com/hugelgupf/p9/p9"

// The flags of Tlopen and Tlcreate, beside the access mode. They are those of
// Linux on x86, whatever either end runs on.
const (
	OpenCreate    p9.OpenFlags = 0o100
	OpenExclusive p9.OpenFlags = 0o200
	OpenTruncate  p9.OpenFlags = 0o1000
	OpenAppend    p9.OpenFlags = 0o2000
	OpenDataSync  p9.OpenFlags = 0o10000
	OpenDirectory p9.OpenFlags = 0o200000
	OpenSync      p9.OpenFlags = 0o4000000
)
