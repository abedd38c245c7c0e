package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/sshcmd"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

// sshFlags say how a mount runs ssh, over what the environment says.
type sshFlags struct {
	command  string // in place of $LBFS_SSH
	remote   string // in place of $LBFS_REMOTE
	config   string
	port     uint16
	compress bool
	options  []string // each Name=value
}

// sshOption quotes a file's name, which ssh would split at its spaces.
func sshOption(name, value string) string {
	oneFile := slices.Contains([]string{"certificatefile", "identityagent", "identityfile"}, strings.ToLower(name))
	if oneFile && strings.Contains(value, " ") && !strings.Contains(value, `"`) {
		value = `"` + value + `"`
	}
	return name + "=" + value
}

// resolve checks the options, and returns the command that has them all.
// If sloppy, it drops those that ssh does not know.
func (s *sshFlags) resolve(ctx context.Context, addr lbfsproto.Addr, sloppy bool) (sshcmd.Command, error) {
	command, err := sshcmd.Parse(cmp.Or(s.command, os.Getenv(sshcmd.Variable)))
	if err != nil && addr.Net == lbfsproto.NetSSH {
		return nil, err
	} else if err != nil {
		command = sshcmd.Command{"ssh"}
	}
	var options []string
	if s.port != 0 {
		options = append(options, "Port="+strconv.Itoa(int(s.port)))
	}
	if s.compress {
		options = append(options, "Compression=yes")
	}
	for _, option := range s.options {
		known, err := command.Knows(ctx, option)
		switch {
		case err != nil:
			return nil, err
		case known:
			options = append(options, option)
		case !sloppy:
			return nil, unknownOption(option)
		}
	}
	s.options = options
	if addr.Net != lbfsproto.NetSSH && (len(options) > 0 || s.config != "") {
		return nil, fmt.Errorf("%s is for ssh, and %s is not an ssh address; write [user@]host:/dir", append(options, "-F")[0], addr)
	}
	if s.config != "" && s.config != "none" {
		if _, err := os.Stat(s.config); err != nil {
			return nil, fmt.Errorf("-F: %w", err)
		}
	}
	return command.With(s.config, options).Absolute(), nil
}

// routes returns the settings by which one address can lead to different
// servers, as localhost does for virtual machines. Each server needs its own cache.
func (s *sshFlags) routes() []string {
	var routes []string
	for _, option := range s.options {
		name, value, _ := strings.Cut(option, "=")
		name = strings.ToLower(name)
		if slices.Contains([]string{"hostname", "port", "proxycommand", "proxyjump", "user"}, name) {
			routes = append(routes, name+"="+value)
		}
	}
	slices.Sort(routes)
	if config, err := filepath.Abs(s.config); err == nil && s.config != "" {
		routes = append(routes, "config="+config)
	}
	return routes
}
