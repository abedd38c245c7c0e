package rsync

import "fmt"

// The exit codes are rsync's, and have nothing in common with those of lbfs's other commands.
const (
	exitUsage       = 1
	exitSelecting   = 3 // the destination is not what the sources need
	exitIO          = 11
	exitConnection  = 12
	exitInterrupted = 20
	exitPartial     = 23 // some files or attributes were not copied
	exitVanished    = 24
	exitMaxDelete   = 25
)

// A fatal is an error that ends the run with a certain code.
type fatal struct {
	code int
	error
}

func (f fatal) Unwrap() error { return f.error }

func fatalf(code int, format string, args ...any) error {
	return fatal{code, fmt.Errorf(format, args...)}
}
