//go:build linux

// Package actor makes system calls on a mount from a child process, for the sake
// of the inotify events that the kernel then sends.
//
// A thread of the mount's own process must not make them. If that process were
// killed during one, the thread would wait for an answer while it kept /dev/fuse
// open, and so for ever. The child's call just fails.
//
// The child is the same program, which this package's init takes over.
package actor

import (
	"encoding/gob"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// ProofXattr is read from the root before each act. Nothing is done unless that
// succeeds, so a mount must have it for the child alone.
const ProofXattr = "system.lbfs.actor"

// A Call is what is done to a name.
type Call int

// The calls, and the events that they cause.
const (
	MakeFile     Call = iota // CREATE
	MakeFolder               // CREATE
	RemoveFile               // DELETE
	RemoveFolder             // DELETE
	Rename                   // MOVED_FROM and MOVED_TO
	SetMTime                 // MODIFY
	SetTimes                 // ATTRIB
	OpenToWrite              // OPEN and CLOSE_WRITE
)

// An Act is a call with its operands. A path is the names from the mount's root.
type Act struct {
	Call    Call
	Path    []string
	NewPath []string // of a Rename
}

// An Actor is the child. It is not safe for concurrent use.
type Actor struct {
	cmd     *exec.Cmd
	pipes   []io.Closer
	acts    *gob.Encoder
	results *gob.Decoder
}

// Start starts a child for the mount on dir. It ends when this process does.
func Start(dir string) (*Actor, error) {
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{childName, dir}, Dir: "/", Env: append(os.Environ(), childVariable+"=1"),
		SysProcAttr: &syscall.SysProcAttr{Setpgid: true}, // a terminal's signals are for the mount
	}
	input, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	// Not its standard output, to which another package's init may write.
	results, childsEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer childsEnd.Close()
	cmd.ExtraFiles = []*os.File{childsEnd}
	if err := cmd.Start(); err != nil {
		results.Close()
		return nil, err
	}
	return &Actor{cmd: cmd, pipes: []io.Closer{input, results}, acts: gob.NewEncoder(input), results: gob.NewDecoder(results)}, nil
}

// PID returns the thread that makes the calls. No other can have that number before Close.
func (a *Actor) PID() uint32 { return uint32(a.cmd.Process.Pid) }

// Do returns the call's errno, which is zero on success. After an error the child is of no more use.
func (a *Actor) Do(act Act) (errno unix.Errno, err error) {
	if err = a.acts.Encode(act); err == nil {
		err = a.results.Decode(&errno)
	}
	if err != nil {
		return 0, fmt.Errorf("the process %s has ended: %w", childName, err)
	}
	return errno, nil
}

// Close ends the child.
func (a *Actor) Close() {
	for _, pipe := range a.pipes {
		pipe.Close()
	}
	_ = a.cmd.Process.Kill() // it may have been stopped
	_ = a.cmd.Wait()
}
