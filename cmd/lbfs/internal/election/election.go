//go:build linux

// Package election picks one of the servers that share a state folder, and sees
// to it that no other changes anything.
//
// The storage's lock on a file picks the server. But a storage can free a lock
// without its holder's knowing, so the lock alone fences nobody. Each server
// therefore has a token, a file whose times it keeps setting, to prove that the
// file is still there. A proof lets the process live for one term from the moment
// it was begun; then the kernel kills it. The next server removes all other
// tokens, and waits out their terms. After that their owners are dead, whether
// they were frozen, cut off or running.
package election

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// With the 8 s for which a new server may wait for a client of the last,
	// the term keeps a takeover within 15 s.
	term       = 6 * time.Second
	proveEvery = 500 * time.Millisecond
	tryEvery   = 200 * time.Millisecond // for the lock
	skew       = 50                     // two machines' clocks may differ in rate by one part in this many

	// cacheAge is how long this machine may go on showing files as they were before the
	// last server's last change. The kernel trusts what GlusterFS has said for a second.
	cacheAge = 2 * time.Second
)

// Config says how a server stands for election.
type Config struct {
	State string // the state folder
	Log   *slog.Logger

	// Lost is called when a proof has failed. It must end the process at once.
	Lost func(error)
}

// A Seat is the right to serve. A process that has had one must end soon after
// it gives it up, or is killed.
type Seat struct {
	Config
	lock     *os.File
	token    token
	deadline deadline

	stop    chan struct{} // closed to end the proofs
	stopped chan struct{} // closed once they have ended
}

// Win waits until this process may serve, or ctx ends.
func Win(ctx context.Context, cfg Config) (*Seat, error) {
	deadline, err := newDeadline()
	if err != nil {
		return nil, err
	}
	dir := filepath.Join(cfg.State, "election")
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	s := &Seat{Config: cfg, deadline: deadline, stop: make(chan struct{}), stopped: make(chan struct{})}
	if s.lock, err = awaitLock(ctx, filepath.Join(dir, "lock"), cfg.Log); err != nil {
		return nil, err
	}
	// Its own token comes first. So of two that both think they have the lock, at least one sees the other.
	if s.token, err = newToken(dir, term); err != nil {
		s.lock.Close()
		return nil, err
	}
	go s.keepProving()
	if err := s.outwaitOthers(ctx); err != nil {
		s.leave() // the token stays, to make the next server wait for those whose tokens are gone
		return nil, err
	}
	return s, nil
}

// outwaitOthers returns when no earlier server can be alive.
func (s *Seat) outwaitOthers(ctx context.Context) error {
	longest, err := s.token.removeOthers()
	if err != nil {
		return err
	}
	wait := max(longest+longest/skew, cacheAge)
	s.Log.Info("taking over, once no other server can be running", "wait", wait)
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(wait):
	}
	return s.prove()
}

func (s *Seat) keepProving() {
	defer close(s.stopped)
	for {
		if err := s.prove(); err != nil {
			s.Lost(err)
			return
		}
		select {
		case <-s.stop:
			return
		case <-time.After(proveEvery):
		}
	}
}

// prove extends the life of the process, if its token is still there.
func (s *Seat) prove() error {
	began := now()
	// The kernel leaves no word of why it kills.
	warning := time.AfterFunc(term/2, func() {
		s.Log.Warn("the storage does not answer; unless it soon does, this server is killed so that another can take over")
	})
	defer warning.Stop()
	if err := s.token.touch(); err != nil {
		return fmt.Errorf("this server may have lost its lock, so it stops: %w", err)
	}
	return s.deadline.set(began + term)
}

// Resign lets the next server start without waiting out a term. The caller must have ceased to change anything.
func (s *Seat) Resign() {
	close(s.stop)
	<-s.stopped
	if err := s.token.retire(); err != nil {
		s.Log.Warn("the next server will wait as after a crash", "err", err)
	}
	s.lock.Close()
}

func (s *Seat) leave() {
	close(s.stop)
	<-s.stopped
	s.lock.Close()
}

// awaitLock fails if the storage cannot lock at all. Once that has been seen to
// work, it outlasts any failure, as a standby is for the times when things fail.
func awaitLock(ctx context.Context, path string, log *slog.Logger) (*os.File, error) {
	lock, err := tryLock(path)
	if !errors.Is(err, unix.EWOULDBLOCK) {
		return lock, err
	}
	log.Info("standing by")
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(tryEvery):
		}
		lock, err := tryLock(path)
		switch {
		case err == nil:
			return lock, nil
		case errors.Is(err, unix.EWOULDBLOCK):
			failing = false
		case !failing:
			log.Warn("cannot ask for the lock; trying on", "err", err)
			failing = true
		}
	}
}

func tryLock(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		file.Close()
		return nil, &os.PathError{Op: "lock", Path: path, Err: err}
	}
	return file, nil
}
