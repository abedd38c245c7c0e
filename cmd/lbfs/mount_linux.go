package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/daemon"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/sshcmd"
	"github.com/lbfs9p/lbfs/internal/addrlist"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

func init() { register(newMountCommand) }

type mountFlags struct {
	cache      cacheFlags
	mount      cache.MountOptions
	ssh        sshFlags
	options    []string // the lists given to -o
	sloppy     bool     // unknown options are dropped
	daemon     bool
	foreground bool

	singleThreaded bool // only earns a note

	view  map[string]string // the viewOptions that were given
	notes []string          // about the options, for the user
}

const mountHelp = `Mount shows the export at ADDR on MOUNTPOINT, through FUSE. It stays in the
foreground until it gets SIGINT, SIGTERM or SIGHUP or is unmounted, and then
lets commits finish.

A file is safe on the server, and seen by every client, once close returns. With
--write-behind it is then in the cache, and on the server after "lbfs sync".
While the server is away, calls wait up to --timeout. A save that fails stays in
the cache, and is sent when it can be: see "lbfs status".

The options of -o and of fstab are:
  the long flags             as in allow_other, cache_size=50G, timeout=2m
  ssh's options              as in IdentityFile=~/.ssh/work, ProxyJump=gate
  ssh_command=COMMAND        in place of $LBFS_SSH
  remote=COMMAND             in place of $LBFS_REMOTE
  idmap=user|none|file       whose numbers are translated; see uidfile=, gidfile=
  uid=, gid=, umask=         show every file with this owner, group or mode
  transform_symlinks         show absolute links into the mount as relative ones
  follow_symlinks            show links into the mount as what they lead to
  ro, noexec, noatime        as for any file system
Those of sshfs's options that have no meaning here are ignored, with a note.`

func newMountCommand(g *globals) *cobra.Command {
	m := mountFlags{view: map[string]string{}}
	cmd := &cobra.Command{
		Use:   "mount [flags] ADDR MOUNTPOINT",
		Short: "Mount a server's directory, with a cache",
		Long:  mountHelp,
		Example: `  lbfs mount --daemon me@host:work ~/work
  lbfs mount -p 2222 -o IdentityFile=~/.ssh/vm,ro me@localhost:/srv vm
  lbfs mount --daemon --cache-size 50G 'tls!host!5640' /mnt/docs`,
		Args: operands(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			addr, dir, err := m.prepare(cmd, g, args[0], args[1])
			if err != nil {
				return err
			}
			if m.daemon && !daemon.IsChild() {
				return startDaemon(cmd, filepath.Join(m.cache.dir, "log"))
			}
			return m.run(cmd, g, addr, dir)
		},
	}
	m.cache.addFlags(cmd)
	f := cmd.Flags()
	f.BoolVar(&m.daemon, "daemon", false, "return once the mount is ready, and go on in the background, logging to the file \"log\" in the cache folder")
	f.BoolVarP(&m.foreground, "foreground", "f", false, "stay in the foreground, which is the default")
	f.BoolVar(&m.mount.AllowOther, "allow-other", false, "let other users in, as the files' modes permit")
	f.BoolVar(&m.mount.ReadOnly, "read-only", false, "refuse every change")
	f.BoolVar(&m.mount.Notify, "notify", false, "make inotify report changes from the server and from other clients")
	f.StringSliceVar(&m.mount.Extra, "kernel-options", nil, "mount `options` for the kernel, such as noexec")
	f.StringArrayVarP(&m.options, "options", "o", nil, "a `list` of options with commas between them; may be repeated")
	f.Uint16VarP(&m.ssh.port, "port", "p", 0, "ssh's `port`")
	f.StringVarP(&m.ssh.config, "config", "F", "", "ssh's configuration `file`")
	f.BoolVarP(&m.ssh.compress, "ssh-compression", "C", false, "let ssh compress too; lbfs already does")
	f.BoolVarP(&g.debug, "trace", "d", false, "the same as -D, by sshfs's letter")
	f.BoolVarP(&m.singleThreaded, "single-threaded", "s", false, "sshfs's flag; ignored, with a note")
	f.BoolVar(&m.sloppy, "sloppy", false, "drop unknown options, as mount -s does")
	return cmd
}

// prepare checks the command line, and returns the address and the mount point.
// After it, nothing that the mount needs depends on the working folder, or is
// below the mount point.
func (m *mountFlags) prepare(cmd *cobra.Command, g *globals, addr, dir string) (_, _ string, err error) {
	parsed, err := addrlist.First(addr)
	if err != nil {
		return "", "", withExit(exitUsage, err)
	}
	if m.singleThreaded {
		m.notes = append(m.notes, "ignoring -s: lbfs always serves several calls at once")
	}
	ssh, err := m.applyOptions(cmd, parsed)
	if err == nil {
		err = m.applyView(parsed, g.aname)
	}
	if err != nil {
		return "", "", withExit(exitUsage, err)
	}
	if m.cache.dir == "" {
		m.cache.dir, err = defaultCacheDir(addr, g.aname, m.ssh.routes()...)
	}
	if err == nil {
		err = m.cache.check(cmd, g, addr)
	}
	if err == nil {
		dir, err = freeMountPoint(dir)
	}
	if err != nil {
		return "", "", err
	}

	m.cache.dir = fullPath(m.cache.dir)
	var needed []string
	switch parsed.Net {
	case lbfsproto.NetSSH:
		os.Setenv(sshcmd.Variable, ssh.String())
		needed = ssh.Files(cmd.Context(), sshLogin(parsed))
	case lbfsproto.NetTLS:
		g.keyFile = fullPath(g.keyFile)
		needed = append(needed, g.keyFile)
		if _, err := os.Stat(g.serverKey); err == nil {
			g.serverKey = fullPath(g.serverKey)
			needed = append(needed, g.serverKey)
		}
	case lbfsproto.NetUnix:
		if !filepath.IsAbs(parsed.Path) {
			addr = "unix!" + fullPath(parsed.Path)
		}
		needed = append(needed, fullPath(parsed.Path))
	}
	g.addr = addr
	err = checkNotHidden(dir, "the cache folder (--cache)", m.cache.dir)
	if err == nil {
		err = checkNotHidden(dir, "a file that it needs to reconnect", needed...)
	}
	return addr, dir, err
}

// applyOptions applies -o, and returns the ssh command.
func (m *mountFlags) applyOptions(cmd *cobra.Command, addr lbfsproto.Addr) (sshcmd.Command, error) {
	if m.daemon && m.foreground {
		return nil, errors.New("-f and --daemon contradict each other")
	}
	for _, list := range m.options {
		for _, option := range splitOptions(list) {
			if err := m.applyOption(cmd, option); err != nil {
				return nil, err
			}
		}
	}
	if m.ssh.remote != "" {
		os.Setenv("LBFS_REMOTE", m.ssh.remote)
	}
	return m.ssh.resolve(cmd.Context(), addr, m.sloppy)
}

// run mounts, and returns when the mount has gone and its cache is closed.
func (m *mountFlags) run(cmd *cobra.Command, g *globals, addr, dir string) error {
	for _, note := range m.notes {
		fmt.Fprintf(cmd.ErrOrStderr(), "lbfs: %s\n", note)
	}
	trimEnvironment(dir)
	if err := daemon.Detach(); err != nil {
		return err
	}
	release, err := claimMountPoint(dir)
	if err != nil {
		return err
	}
	defer release()

	var used *cache.Cache
	var record *os.File
	err = m.cache.use(cmd, g, addr, func(c *cache.Cache) error {
		used = c
		var err error
		record, err = createRecord(m.cache.dir, g)
		if err != nil {
			g.log.Warn("other commands will not know this mount's settings", "err", err)
		}
		defer os.Remove(filepath.Join(m.cache.dir, recordName))
		mounted, err := c.Mount(dir, m.mount)
		if err != nil {
			return err
		}
		release()
		g.log.Info("mounted", "addr", addr, "dir", dir, "cache", m.cache.dir)
		daemon.Ready()
		select {
		case <-mounted.Done():
		case <-cmd.Context().Done():
			mounted.Unmount()
		}
		return nil
	})
	if record != nil {
		defer record.Close()
		left := used.Status()
		_ = writeRecord(record, mountRecord{Left: &left}) // the log has it too
	}
	return err
}

// startDaemon runs this command again in the background, and ends as that does if it fails.
func startDaemon(cmd *cobra.Command, log string) error {
	code, err := daemon.Start(cmd.Context(), log, cmd.ErrOrStderr())
	if err == nil && code != 0 {
		return withExit(exitCode(code), errReported)
	}
	return err
}
