package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/join"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/units"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/srv"
)

func init() { register(newServeCommand) }

const (
	defaultPoll = 2 * time.Second
	leastPoll   = 100 * time.Millisecond
)

type serveFlags struct {
	listen    listenFlags
	metrics   metricsFlag
	export    fsys.Options
	trashSize units.Size
	tempSize  units.Size
	poll      units.Duration
	idle      units.Duration
	standby   bool
}

func newServeCommand(g *globals) *cobra.Command {
	var s serveFlags
	cmd := &cobra.Command{
		Use:   "serve [flags] DIR",
		Short: "Serve a directory",
		Long: `Serve exports DIR to lbfs and to any 9P2000.L client, with the rights of the
user who runs it. It answers at once, and logs "index ready" after its first
scan. SIGINT or SIGTERM lets commits finish and then ends it.

Without --listen it opens a socket that only its owner can use, and that the
other verbs reach without -a. Clients that come by ssh need no serve at all,
but share this one if it has the default state folder.

With --standby, several machines can run serve for one export on a cluster file
system, with one state folder there. One of them serves, and another takes over
when that ends. Clients are given all their addresses, with commas between.`,
		Example: `  lbfs serve ~/work
  lbfs serve --listen 'tls!*!5640' --read-only /srv/docs`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			s.export.TempSize, s.export.TrashSize = int64(s.tempSize), int64(s.trashSize)
			if cmd.Flags().Changed("trash-size") && s.trashSize == 0 {
				s.export.TrashSize = -1
			}
			if cmd.Flags().Changed("temp-size") && s.tempSize == 0 {
				return usageErrorf("--temp-size 0 would refuse every save; give a size, or use --read-only")
			}
			s.export.Poll = time.Duration(s.poll)
			if s.export.Poll != 0 && s.export.Poll < leastPoll {
				return usageErrorf("--poll %s is too short; give at least %v, or 0 to grant no leases where inotify cannot see", s.poll, leastPoll)
			}
			if s.standby {
				return s.standBy(cmd.Context(), g, args[0])
			}
			return s.run(cmd.Context(), g, args[0])
		},
	}
	s.listen.addFlags(cmd)
	s.metrics.addFlags(cmd)
	f := cmd.Flags()
	f.StringVar(&s.export.State, "state", "", "the `folder` for the index and the trash (default under ~/.local/state/lbfs)")
	f.BoolVar(&s.standby, "standby", false, "share --state with other servers that have this flag, and serve when none of them does")
	f.BoolVar(&s.export.ReadOnly, "read-only", false, "refuse every change")
	f.BoolVar(&s.export.AllowSpecial, "allow-special", false, "let clients make device nodes and setuid or setgid files")
	f.Var(&s.trashSize, "trash-size", "how much of replaced and removed files to keep as a source of chunks; 0 keeps none (default 1GiB)")
	f.Var(&s.tempSize, "temp-size", "how much space unfinished saves may take (default 256GiB)")
	s.poll = units.Duration(defaultPoll)
	f.Var(&s.poll, "poll", "how soon to find the changes that inotify cannot see, as on NFS; with 0, clients cache nothing there")
	f.Var(&s.idle, "idle", "serve only ssh sessions, and leave with the last, or after this long if a mount may come back")
	f.Lookup("idle").Hidden = true
	return cmd
}

func (s *serveFlags) run(ctx context.Context, g *globals, dir string) (err error) {
	dir, err = exportPath(dir)
	if err != nil {
		return err
	}
	if s.export.State == "" {
		if s.export.State, err = defaultStateDir(dir); err != nil {
			return err
		}
	}
	// A server that ssh started just leaves, and the next session starts another.
	err = s.serve(ctx, g, dir, fsys.Open)
	for errors.Is(err, errReplaced) && s.idle == 0 {
		err = s.serve(ctx, g, dir, reopenExport(ctx))
	}
	if errors.Is(err, errReplaced) {
		err = nil
	}
	if err == nil && s.idle > 0 {
		if err := join.Tidy(s.export.State, dir, fsys.Discard); err != nil {
			g.log.Warn("cannot clear away old state folders", "err", err)
		}
	}
	return err
}

// serve serves the folder that is now at dir. It ends with errReplaced if another takes its place.
func (s *serveFlags) serve(ctx context.Context, g *globals, dir string, open exportOpener) (err error) {
	served, err := os.Stat(dir)
	if err != nil {
		return err
	}
	// Listening comes first, so that whoever has seen "index ready" can connect.
	var listeners []net.Listener
	if s.idle == 0 {
		if listeners, err = s.listen.listen(g); err != nil {
			return err
		}
		defer closeListeners(listeners)
	}
	if err := os.MkdirAll(s.export.State, 0o700); err != nil {
		return fmt.Errorf("making the state folder: %w; choose another with --state", err)
	}
	tuneProcess(g.log)
	s.export.OnDemand = s.idle > 0

	var stats serverStats
	s.export.Logger, s.export.Counters = g.log, stats.counters
	export, err := open(dir, s.export)
	if errors.Is(err, fsys.ErrBusy) {
		return withExit(exitBusy, fmt.Errorf("another server uses the state folder %s, perhaps one that ssh started; use that server, or stop it", s.export.State))
	} else if err != nil {
		return err
	}
	if s.idle == 0 {
		join.Keep(s.export.State)
	}
	var door *join.Listener // or nil
	defer func() {
		// Under a request that is stuck, just exit: the next start recovers as from a crash.
		if !errors.Is(err, errStuck) {
			err = errors.Join(err, export.Close())
		}
		if door != nil {
			door.Dismiss()
		}
	}()
	server := srv.New(export, srv.Options{Logger: g.log, Compression: g.compress, Trace: g.trace()})
	stats.server.Store(server)

	stopMetrics, err := s.metrics.start(g.log, func() map[string]int64 {
		all := export.Stats()
		maps.Copy(all, stats.counters())
		return all
	})
	if err != nil {
		return err
	}
	defer stopMetrics()

	ctx, leave := context.WithCancelCause(ctx)
	defer leave(nil)
	name := exportName{dir: dir, served: served, log: g.log, leave: leave}
	if s.idle > 0 {
		go name.watch(ctx)
	}
	door, err = join.Listen(s.export.State, join.Options{
		Idle: time.Duration(s.idle),
		OnIdle: func() {
			g.log.Info("leaving, as nobody is connected")
			leave(nil)
		},
		Awaits:   export.AwaitsClients,
		Outdated: name.leaveIfReplaced,
	})
	switch {
	case err == nil:
		listeners = append(listeners, door)
	case s.idle > 0:
		return err
	default: // some file systems have no sockets
		g.log.Warn("ssh sessions cannot share this server", "err", err)
	}
	g.log.Info("serving", "dir", dir, "state", s.export.State, "read_only", s.export.ReadOnly)
	err = serveUntilDone(ctx, g.log, server, listeners)
	if err == nil && errors.Is(context.Cause(ctx), errReplaced) {
		return errReplaced
	}
	return err
}
