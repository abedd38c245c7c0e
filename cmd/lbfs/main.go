// Lbfs serves, mounts and copies files over slow links, sending only what the
// other end lacks. Run `lbfs help` for the verbs.
package main

import (
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
)

// programNames maps other names of the binary to functions that turn that
// program's arguments into ours. Verb files add to it in init.
var programNames = map[string]func(args []string) ([]string, error){}

// systemPath is where programs are looked for when there is no $PATH, as under mount(8).
const systemPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:/run/wrappers/bin:/run/current-system/sw/bin"

func main() {
	// Left to itself the runtime ends a crash with 2, which is exitUsage, and
	// which the systemd unit takes as a reason not to restart. This ends it with SIGABRT.
	debug.SetTraceback("crash")
	if os.Getenv("PATH") == "" && runtime.GOOS != "windows" {
		os.Setenv("PATH", systemPath)
	}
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
