package main

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"slices"
	"strings"
)

// mount(8) runs mount.fuse.lbfs for "mount -t fuse.lbfs" and for fstab. Where
// that link is missing, mount.fuse runs "lbfs SOURCE DIR -o OPTIONS".
func init() {
	programNames["mount.fuse.lbfs"] = mountHelperArgs
	programNames["lbfs"] = func(args []string) ([]string, error) {
		if len(args) == 4 && args[2] == "-o" && strings.ContainsAny(args[0], ":!/") && !strings.HasPrefix(args[0], "-") {
			return mountHelperArgs(args)
		}
		return args, nil
	}
}

var (
	// flagOptions are the flags of mount that are also options, with "_" or "-".
	flagOptions = []string{"allow-other", "aname", "cache", "cache-size", "compress", "key", "metrics", "server-key", "timeout"}
	// kernelOptions go to the kernel.
	kernelOptions = []string{"noexec", "noatime", "nodiratime"}
	// idleOptions are meant for mount(8), are the default, or are never granted.
	idleOptions = []string{
		"", "_netdev", "async", "atime", "auto", "comment", "defaults", "dev", "exec", "group", "noauto", "nodev", "nofail",
		"nosuid", "nouser", "owner", "relatime", "rw", "suid", "user", "users",
	}
)

// mountHelperArgs turns "SOURCE DIR [-sfnv] [-o OPTIONS] [-t TYPE]" into the arguments of mount.
func mountHelperArgs(args []string) ([]string, error) {
	var places, options []string
	sloppy := false
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case (arg == "-o" || arg == "-t") && i+1 < len(args):
			if i++; arg == "-o" {
				options = append(options, strings.Split(args[i], ",")...)
			}
		case !strings.HasPrefix(arg, "-"):
			places = append(places, arg)
		case strings.Trim(arg, "-snv") != "":
			return nil, fmt.Errorf("the mount flag %s is not supported", arg)
		default:
			sloppy = sloppy || strings.Contains(arg, "s")
		}
	}
	if len(places) != 2 {
		return nil, errors.New("usage: mount -t fuse.lbfs [-o OPTIONS] ADDR MOUNTPOINT")
	}
	out := []string{"mount", "--daemon"}
	for _, option := range options {
		name, value, hasValue := strings.Cut(option, "=")
		switch flag := strings.ReplaceAll(name, "_", "-"); {
		case slices.Contains(flagOptions, flag) && hasValue:
			out = append(out, "--"+flag+"="+value)
		case flag == "allow-other":
			out = append(out, "--allow-other")
		case name == "ro":
			out = append(out, "--read-only")
		case name == "ssh":
			os.Setenv("LBFS_SSH", value)
		case slices.Contains(kernelOptions, name):
			out = append(out, "--kernel-options="+name)
		case !sloppy && !slices.Contains(idleOptions, name) && !strings.HasPrefix(strings.ToLower(name), "x-"):
			return nil, fmt.Errorf("unknown mount option %q; lbfs takes ro, ssh=, %s", option, strings.ReplaceAll(strings.Join(flagOptions, "=, "), "other=", "other")+"=")
		}
	}
	if u, err := user.Current(); err == nil && os.Getenv("HOME") == "" { // as at boot
		os.Setenv("HOME", u.HomeDir)
	}
	return append(append(out, "--"), places...), nil
}
