//go:build linux

// Package daemon moves a command into the background once it is ready.
package daemon

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	childVariable = "LBFS_DAEMON"
	readyFD       = 3
	maxLog        = 8 << 20 // a longer log is begun again
)

// IsChild reports whether Start started this process.
var IsChild = sync.OnceValue(func() bool {
	if os.Getenv(childVariable) == "" {
		return false
	}
	os.Unsetenv(childVariable)
	syscall.CloseOnExec(readyFD)
	return true
})

// Start runs this program again with the same arguments and its output in the
// file log, and waits for it to call Ready. Until then that output goes to
// stderr too, but for routine lines of the log. If the program ends first,
// Start returns its exit code.
//
// The child keeps the terminal until it is ready, so that ssh can ask for a password.
func Start(ctx context.Context, log string, stderr io.Writer) (code int, _ error) {
	out, err := openLog(log)
	if err != nil { // a full disk must not keep the mount from starting
		fmt.Fprintf(stderr, "lbfs: going on without a log: %v\n", err)
		out, err = os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	}
	if err != nil {
		return 0, err
	}
	defer out.Close()
	messages, childMessages, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer messages.Close()
	child, ready, err := startChild(out, childMessages)
	childMessages.Close()
	if err != nil {
		return 0, err
	}
	defer ready.Close()
	defer context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })()

	var relaying sync.WaitGroup
	relaying.Go(func() { relay(messages, out, stderr) })
	if n, _ := ready.Read(make([]byte, 1)); n == 0 {
		_ = child.Wait() // its code says it all
		code = max(1, child.ProcessState.ExitCode())
	}
	_ = messages.SetReadDeadline(time.Now().Add(5 * time.Second)) // a grandchild may hold the pipe
	relaying.Wait()
	return code, nil
}

func openLog(log string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(log), 0o700); err != nil {
		return nil, err
	}
	if info, err := os.Stat(log); err == nil && info.Size() > maxLog {
		_ = os.Rename(log, log+".old") // or else it grows on
	}
	return os.OpenFile(log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

// startChild returns the child, and the pipe on which it says that it is ready.
func startChild(stdout, stderr *os.File) (*exec.Cmd, *os.File, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}
	ready, w, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	defer w.Close()
	keepInheritedFiles()
	child := &exec.Cmd{Path: self, Args: os.Args, Env: append(os.Environ(), childVariable+"=1"), Stdout: stdout, Stderr: stderr, ExtraFiles: []*os.File{w}}
	if err := child.Start(); err != nil {
		ready.Close()
		return nil, nil, err
	}
	return child, ready, nil
}

// keepInheritedFiles keeps the caller's pipes, locks and open files from the
// child, which would hold them for as long as it runs.
func keepInheritedFiles() {
	open, _ := os.ReadDir("/proc/self/fd") // os.Executable has needed /proc too
	for _, entry := range open {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > 2 {
			syscall.CloseOnExec(fd)
		}
	}
}

// relay copies the child's first messages. One copy may fail and leave the other.
func relay(messages io.Reader, log, stderr io.Writer) {
	lines := bufio.NewReader(messages)
	for {
		line, err := lines.ReadString('\n')
		_, _ = io.WriteString(log, line)
		if !strings.Contains(line, " level=INFO ") {
			_, _ = io.WriteString(stderr, line)
		}
		if err != nil {
			return
		}
	}
}

// Detach lets go of the caller's folder. It also makes the child deaf to the
// terminal's hangup and to Ctrl-Z, and with it the ssh that it starts, which
// stays in the terminal's session. In any other process it does nothing.
func Detach() error {
	if !IsChild() {
		return nil
	}
	signal.Ignore(syscall.SIGHUP, syscall.SIGTSTP)
	return os.Chdir("/")
}

// Ready lets Start return, leaves the terminal, and sends standard error to the
// log. In any other process it does nothing.
func Ready() {
	if IsChild() {
		// If any of these fails, the parent has gone or will see the end.
		_, _ = syscall.Setsid()
		_ = syscall.Dup3(syscall.Stdout, syscall.Stderr, 0)
		_, _ = syscall.Write(readyFD, []byte{1})
		_ = syscall.Close(readyFD)
	}
}
