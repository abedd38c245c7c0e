package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/mounts"
)

var (
	// notOptions are the flags of mount that are not also options.
	notOptions = []string{"addr", "config", "daemon", "foreground", "help", "options", "port", "single-threaded", "sloppy", "trace"}
	// kernelOptions go to the kernel.
	kernelOptions = []string{"default_permissions", "dirsync", "noatime", "nodiratime", "noexec", "sync"}
	// idleOptions are meant for mount(8), are the default, or are never granted.
	idleOptions = []string{
		"", "_netdev", "async", "atime", "auto", "comment", "defaults", "dev", "exec", "group", "noauto", "nodev", "nofail",
		"nosuid", "nouser", "owner", "reconnect", "relatime", "suid", "user", "users",
	}
)

// pointlessOptions are sshfs's and FUSE's that have no meaning here, by the reason.
var pointlessOptions = map[string][]string{
	"the server tells the mount when what it has cached changes": {
		"ac_attr_timeout", "attr_timeout", "auto_cache", "cache_clean_interval", "cache_dir_timeout", "cache_link_timeout",
		"cache_max_size", "cache_min_clean_interval", "cache_stat_timeout", "cache_timeout", "dcache_clean_interval",
		"dcache_dir_timeout", "dcache_link_timeout", "dcache_max_size", "dcache_min_clean_interval", "dcache_stat_timeout",
		"dcache_timeout", "dir_cache", "direct_io", "entry_timeout", "kernel_cache", "negative_timeout", "noauto_cache",
		"noforget", "remember", "writeback_cache",
	},
	"lbfs fits its transfers to the link": {
		"async_read", "big_writes", "large_read", "max_conns", "max_read", "max_readahead", "max_write", "no_readahead",
		"sync_read", "sync_readdir",
	},
	"lbfs does not use SFTP": {
		"disable_hardlink", "no_check_root", "no_contain_symlinks", "ssh_protocol", "unreliable_append", "workaround",
	},
	"lbfs does not use SFTP; remote= names what is run on the host": {"sftp_server"},
	"a file is on the server when close or fsync returns":           {"sshfs_sync"},
	"lbfs connects as it mounts, and reconnects by itself":          {"delay_connect"},
	"only allow_other lets root in":                                 {"allow_root"},
	"after a crash, lbfs umount clears the mount point":             {"auto_unmount"},
	"a number that the file lacks is shown as it is":                {"nomap"},
	"-D traces the protocol":                                        {"sshfs_debug", "sshfs_verbose"},
	"lbfs has no such setting": {
		"atomic_o_trunc", "fsname", "hard_remove", "intr", "lazytime", "no_rofd_flush", "nonempty", "norelatime", "readdir_ino",
		"strictatime", "subtype", "use_ino",
	},
}

// refusedOptions are sshfs's that cannot be ignored without harm, each with what to do instead.
var refusedOptions = map[string]string{
	"contain_symlinks": "lbfs shows symbolic links as they are",
	"directport":       "use the address tcp!host!port",
	"from_code":        "lbfs passes the bytes of names as they are",
	"modules":          "aname= mounts a subtree",
	"passive":          "lbfs runs ssh itself; ssh_command= names another program",
	"password_stdin":   "use a key, or ssh_command=sshpass -f FILE ssh",
	"slave":            "lbfs runs ssh itself; ssh_command= names another program",
	"subdir":           "aname= mounts a subtree",
	"to_code":          "lbfs passes the bytes of names as they are",
}

// splitOptions splits at the commas that have no backslash before them and no double quotes around them.
func splitOptions(list string) []string {
	var options []string
	start := 0
	quoted := false
	for i := 0; i < len(list); i++ {
		switch {
		case list[i] == '\\':
			i++
		case list[i] == '"':
			quoted = !quoted
		case list[i] == ',' && !quoted:
			options = append(options, list[start:i])
			start = i + 1
		}
	}
	return append(options, list[start:])
}

// applyOption applies one option of -o or of fstab. What is none of ours is kept for ssh.
func (m *mountFlags) applyOption(cmd *cobra.Command, option string) error {
	name, written, hasValue := strings.Cut(option, "=")
	value := mounts.Unescape(written)
	if len(value) > 1 && value[0] == '"' && strings.Index(value[1:], `"`) == len(value)-2 {
		value = value[1 : len(value)-1]
	}
	flag := cmd.Flags().Lookup(strings.ReplaceAll(name, "_", "-"))
	switch {
	case name == "ro" || name == "rw":
		m.mount.ReadOnly = name == "ro"
	case name == "ssh":
		m.ssh.command = written
	case name == "ssh_command":
		m.ssh.command = value
	case slices.Contains(viewOptions, name):
		m.view[name] = value
	case name == "remote":
		m.ssh.remote = value
	case name == "cache" && (value == "yes" || value == "no"): // sshfs's older name
		return m.applyOption(cmd, "dir_cache")
	case flag != nil && !slices.Contains(notOptions, flag.Name):
		if !hasValue {
			value = flag.NoOptDefVal
		}
		if value == "" && !hasValue {
			return fmt.Errorf("the mount option %s needs a value", name)
		}
		return cmd.Flags().Set(flag.Name, value)
	case slices.Contains(kernelOptions, name):
		m.mount.Extra = append(m.mount.Extra, name)
	case slices.Contains(idleOptions, name) || strings.HasPrefix(strings.ToLower(name), "x-"):
	case refusedOptions[name] != "":
		return fmt.Errorf("sshfs's option %s is not supported; %s", name, refusedOptions[name])
	case whyPointless(name) != "":
		m.notes = append(m.notes, fmt.Sprintf("ignoring the option %s: %s", name, whyPointless(name)))
	case hasValue:
		m.ssh.options = append(m.ssh.options, sshOption(name, value))
	case !m.sloppy:
		return unknownOption(option)
	}
	return nil
}

func whyPointless(name string) string {
	for reason, names := range pointlessOptions {
		if slices.Contains(names, name) {
			return reason
		}
	}
	return ""
}

func unknownOption(option string) error {
	return fmt.Errorf("unknown mount option %q; see `lbfs mount --help`", option)
}
