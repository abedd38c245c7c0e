// Lbfs serves, mounts and copies files over slow links, sending only what the
// other end lacks. Run `lbfs help` for the verbs.
package main

import (
	"os"
	"path/filepath"
)

// programNames maps other names of the binary to functions that turn that
// program's arguments into ours. Verb files add to it in init.
var programNames = map[string]func(args []string) ([]string, error){}

func main() {
	args := os.Args[1:]
	if translate := programNames[filepath.Base(os.Args[0])]; translate != nil {
		var err error
		if args, err = translate(args); err != nil {
			os.Exit(int(report(os.Stderr, withExit(exitUsage, err))))
		}
	}
	root := newRoot()
	root.SetArgs(args)
	os.Exit(int(execute(root)))
}
