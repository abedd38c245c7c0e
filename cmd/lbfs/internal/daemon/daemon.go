//go:build linux

// Package daemon moves a command into the background once it is ready.
package daemon

import (
	"context"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"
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
// file log, and waits for it to call Ready. If it ends first, Start copies what
// it wrote to stderr, and returns its exit code.
//
// The child keeps the terminal until it is ready, so that ssh can ask for a password.
func Start(ctx context.Context, log string, stderr io.Writer) (code int, _ error) {
	if info, err := os.Stat(log); err == nil && info.Size() > maxLog {
		_ = os.Rename(log, log+".old") // or else it grows on
	}
	out, err := os.OpenFile(log, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return 0, err
	}
	defer out.Close()
	from, err := out.Seek(0, io.SeekEnd)
	if err != nil {
		return 0, err
	}
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	ready, w, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer ready.Close()
	child := &exec.Cmd{Path: self, Args: os.Args, Env: append(os.Environ(), childVariable+"=1"), Stdout: out, Stderr: out, ExtraFiles: []*os.File{w}}
	err = child.Start()
	if w.Close(); err != nil {
		return 0, err
	}
	defer context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })()
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return 0, nil
	}
	_ = child.Wait() // its code says it all
	_, err = io.Copy(stderr, io.NewSectionReader(out, from, maxLog))
	return max(1, child.ProcessState.ExitCode()), err
}

// Ready lets Start return, and leaves the terminal. In any other process it does nothing.
func Ready() {
	if IsChild() {
		// If any of these fails, the parent has gone or will see the end.
		_, _ = syscall.Setsid()
		_, _ = syscall.Write(readyFD, []byte{1})
		_ = syscall.Close(readyFD)
	}
}
