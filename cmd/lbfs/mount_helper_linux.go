package main

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strings"

	"golang.org/x/sys/unix"
)

// mount(8) runs mount.TYPE for "mount -t TYPE" and for fstab. Where that link
// is missing, mount.fuse runs "lbfs SOURCE DIR -o OPTIONS".
func init() {
	programNames["mount.fuse.lbfs"] = mountHelperArgs
	programNames["mount.lbfs"] = mountHelperArgs
	programNames["lbfs"] = func(args []string) ([]string, error) {
		if len(args) == 4 && args[2] == "-o" && strings.ContainsAny(args[0], ":!/") && !strings.HasPrefix(args[0], "-") {
			return mountHelperArgs(args)
		}
		return args, nil
	}
}

// mountHelperArgs turns "SOURCE DIR [-snv] [-o OPTIONS] [-t TYPE]" into the arguments of mount.
func mountHelperArgs(args []string) ([]string, error) {
	out := []string{"mount", "--daemon"}
	var places []string
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case arg == "-o" && i+1 < len(args):
			i++
			out = append(out, "--options="+args[i])
		case arg == "-t" && i+1 < len(args):
			i++
		case !strings.HasPrefix(arg, "-"):
			places = append(places, arg)
		case strings.Trim(arg, "-snv") != "":
			return nil, fmt.Errorf("the mount flag %s is not supported", arg)
		case strings.Contains(arg, "s"):
			out = append(out, "--sloppy")
		}
	}
	if len(places) != 2 {
		return nil, errors.New("usage: mount -t fuse.lbfs [-o OPTIONS] ADDR MOUNTPOINT")
	}
	// Older fstab lines name the program in the source.
	source := strings.TrimPrefix(strings.TrimPrefix(places[0], "sshfs#"), "lbfs#")
	if u, err := user.Current(); err == nil && !hasUsableHome() {
		os.Setenv("HOME", u.HomeDir)
	}
	return append(out, "--", source, places[1]), nil
}

// hasUsableHome reports whether $HOME is a folder that this user can enter. At
// boot it is not set, and mount.fuse sets it to /root whoever runs it.
func hasUsableHome() bool { return unix.Access(os.Getenv("HOME"), unix.X_OK) == nil }
