// Package programs runs real programs in a mount on a slow link, on a terminal
// and as an ordinary user, and compares each with the same steps on a local disk.
//
// A case is a shell script in testdata that defines up to three functions:
//
//	prepare   fills the folder, on a local disk; both runs start from a copy
//	steps     does the work; what it prints through "note" must be the same
//	inspect   describes the result, in the mount and then on the server
//
// testdata/common has the defaults, and what the cases share. Each function
// runs under "set -e", with $AUX naming a local folder that all of them see.
package programs
