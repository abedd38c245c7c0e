package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/election"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

// standBy waits until no other server has the state folder, and then serves dir.
func (s *serveFlags) standBy(ctx context.Context, g *globals, dir string) error {
	if s.export.State == "" {
		return usageErrorf("--standby needs --state, a folder that all the servers share")
	}
	// A mistake must show now, and not months later when this server is needed.
	if err := s.checkFolders(dir); err != nil {
		return err
	}
	if err := s.listen.rehearse(g); err != nil {
		return err
	}
	seat, err := election.Win(ctx, election.Config{State: s.export.State, Log: g.log, Lost: func(err error) {
		// Nothing is closed or flushed: the folders may be another server's by now.
		os.Exit(int(report(os.Stderr, withExit(exitBusy, err))))
	}})
	if ctx.Err() != nil && seat == nil {
		return nil
	} else if err != nil {
		return fmt.Errorf("standing by: %w", err)
	}
	err = s.run(ctx, g, dir)
	if !errors.Is(err, errStuck) {
		seat.Resign()
	}
	return err
}

// checkFolders makes the state folder, and sees that it and the export are fit to be shared.
func (s *serveFlags) checkFolders(export string) error {
	export, err := exportPath(export)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(s.export.State, 0o700); err != nil {
		return fmt.Errorf("making the state folder: %w", err)
	}
	state, err := exportPath(s.export.State)
	if err != nil {
		return err
	}
	return cmp.Or(election.CheckStorage(export), election.CheckStorage(state))
}

// rehearse finds what listen would object to in the flags and keys. It takes none
// of the addresses, which may be those of the server that this one stands by for.
func (f listenFlags) rehearse(g *globals) error {
	if err := f.check(f.addrs); err != nil {
		return err
	}
	var anyPorts []string
	for _, addr := range f.addrs {
		a, _ := lbfsproto.ParseAddr(addr) // check has
		if a.Net == lbfsproto.NetUnix {
			continue
		}
		a.Port = 0
		anyPorts = append(anyPorts, a.String())
	}
	if len(anyPorts) == 0 {
		return nil
	}
	quiet := *g
	quiet.log = slog.New(slog.DiscardHandler)
	f.addrs = anyPorts
	listeners, err := f.listen(&quiet)
	if err != nil {
		return fmt.Errorf("trying --listen on a spare port: %w", err)
	}
	closeListeners(listeners)
	return nil
}
