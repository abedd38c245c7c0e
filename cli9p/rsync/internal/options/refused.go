package options

import "fmt"

const deletesLast = "--delete does that after the copy"

// substitutes says what to do in place of some of the options that are refused.
var substitutes = map[string]string{
	"--rsync-path":    "$LBFS_REMOTE names the program on the host",
	"--link-dest":     "make the snapshot with `cp -al OLD NEW`, and then copy to NEW with --delete",
	"--timeout":       "`lbfs --timeout 60s rsync` limits the wait for a server that is away",
	"--list-only":     "`lbfs -a host:dir ls -l` lists a folder",
	"--version":       "`lbfs version` prints it",
	"--info":          "--progress and --stats report on the whole copy",
	"--partial-dir":   "--partial keeps an unfinished file under a hidden name",
	"--del":           deletesLast,
	"--delete-before": deletesLast,
	"--delete-during": deletesLast,
}

func unsupported(name string) error {
	if substitute, ok := substitutes[name]; ok {
		return fmt.Errorf("the option %s is not supported, but %s", name, substitute)
	}
	return fmt.Errorf("the option %s is not supported", name)
}
