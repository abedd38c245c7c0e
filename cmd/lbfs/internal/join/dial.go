//go:build linux

package join

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/hello"
)

const (
	logName    = "serve.log"
	maxLog     = 4 << 20
	knockEvery = 2 * time.Millisecond

	// Between starts. A server that has the folder and does not greet is mostly about to leave.
	firstPause   = 10 * time.Millisecond
	longestPause = 250 * time.Millisecond
)

const stateRemedy = "set $XDG_STATE_HOME there to a folder that can be written"

// ErrNoAnswer means that a server holds the state folder, but did not greet in time.
var ErrNoAnswer = errors.New("the directory's server does not answer")

// ErrOtherProtocol means that a server greets, but cannot be used.
var ErrOtherProtocol = errors.New("the directory's running server speaks another protocol")

// A Starter says how to start a server.
type Starter struct {
	Argv     []string
	BusyCode int // its exit code when another holds the state folder

	Meanwhile func() // called when the first server has been started, unless it is nil
}

// Dial connects to the server of a state folder, and starts one if need be.
// That one is detached, and logs to a file in the folder.
func Dial(ctx context.Context, state string, starter Starter) (*net.UnixConn, error) {
	log := filepath.Join(state, logName)
	var ended <-chan error // nil unless a server that we started may be running
	var nextStart time.Time
	pause := firstPause
	for {
		// Tidy may remove the folder at any time when no server holds it.
		if err := os.MkdirAll(state, 0o700); err != nil {
			return nil, fmt.Errorf("making the state folder: %w; %s", err, stateRemedy)
		}
		if conn, version := knock(ctx, state); conn != nil {
			if version == hello.Version {
				return conn, nil
			}
			conn.Close()
			return nil, fmt.Errorf("%w: %d, not %d; stop it, or disconnect its clients and let it leave", ErrOtherProtocol, version, hello.Version)
		}
		if ended == nil && ctx.Err() == nil && time.Now().After(nextStart) {
			var err error
			if ended, err = starter.start(log); err != nil {
				return nil, fmt.Errorf("starting the server: %w; %s", err, stateRemedy)
			}
			if starter.Meanwhile != nil && nextStart.IsZero() {
				starter.Meanwhile()
			}
		}
		select {
		case err := <-ended:
			if err != nil {
				return nil, err
			}
			ended = nil
			nextStart = time.Now().Add(pause)
			pause = min(2*pause, longestPause)
		case <-time.After(knockEvery):
		case <-ctx.Done():
			return nil, fmt.Errorf("%w; see %s there", ErrNoAnswer, log)
		}
	}
}

// knock returns a connection that has been greeted, or nil.
func knock(ctx context.Context, state string) (*net.UnixConn, int) {
	dir, err := os.Open(state)
	if err != nil {
		return nil, 0
	}
	defer dir.Close()
	// By way of the descriptor, a folder of any length fits in a socket address.
	socket := fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName)
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: socket})
	if err != nil {
		return nil, 0
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	version, _, err := hello.ReadGreeting(conn)
	if !stop() || err != nil {
		conn.Close()
		return nil, 0
	}
	return conn, version
}

// start starts a server. When that ends, the channel gets the reason, or nil
// if it only made way for another.
func (s Starter) start(logFile string) (<-chan error, error) {
	log, err := os.OpenFile(logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	from, err := log.Seek(0, io.SeekEnd)
	if err == nil && from > maxLog {
		from, err = 0, log.Truncate(0)
	}
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(s.Argv[0], s.Argv[1:]...)
	cmd.Dir, cmd.Stderr = "/", log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	ended := make(chan error, 1)
	go func() {
		err := cmd.Wait()
		if err == nil || cmd.ProcessState.ExitCode() == s.BusyCode {
			ended <- nil
			return
		}
		ended <- fmt.Errorf("the server did not start: %s", whyEnded(logFile, from, err))
	}()
	return ended, nil
}

// whyEnded returns what the server said as it ended, in its log after the offset
// from. If it said nothing, the cause may be that the log cannot be written.
func whyEnded(logFile string, from int64, exit error) string {
	log, err := os.OpenFile(logFile, os.O_RDWR|os.O_APPEND, 0)
	if err != nil {
		return fmt.Sprintf("%v; %v", exit, err)
	}
	defer log.Close()
	text, _ := io.ReadAll(io.NewSectionReader(log, from, maxLog)) // what could be read will do
	var said string
	for line := range strings.Lines(string(text)) {
		if reason, ok := strings.CutPrefix(line, "lbfs: "); ok {
			said = strings.TrimSpace(reason)
		}
	}
	if said == "" {
		said = exit.Error()
		if _, err := fmt.Fprintln(log, "the server ended:", said); err != nil {
			return fmt.Sprintf("%v; %s", err, stateRemedy)
		}
	}
	return fmt.Sprintf("%s; see %s there", said, logFile)
}
