//go:build linux

// Package agent runs a test's commands inside the guest. It is a net/rpc service.
package agent

import (
	"io"
	"os"
	"os/exec"
	"syscall"
)

// The addresses of QEMU's user network that the guest and the host's servers have.
const (
	GuestIP = "10.0.2.15"
	HostIP  = "10.0.2.100"
)

// Ready is on the console once the agent has opened its port.
const Ready = "the agent is ready"

// A Command is a program to run as a user, whose gid is its uid.
type Command struct {
	Args []string
	Env  []string
	UID  int
}

// A Result is how a Command ended.
type Result struct {
	Output string // standard output and error
	Code   int
}

// Agent is the service.
type Agent struct{}

// Run runs c to its end. What c leaves in the background carries on.
func (Agent) Run(c Command, r *Result) error {
	out, err := os.CreateTemp("", "output-") // a pipe would wait for the background
	if err != nil {
		return err
	}
	defer os.Remove(out.Name())
	defer out.Close()
	cmd := exec.Command(c.Args[0], c.Args[1:]...)
	cmd.Env = append([]string{"PATH=/opt:/usr/bin:/usr/sbin", "HOME=/tmp", "LC_ALL=C"}, c.Env...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = "/tmp", out, out
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(c.UID), Gid: uint32(c.UID)}}
	if err := cmd.Run(); cmd.ProcessState == nil {
		return err
	}
	text, err := io.ReadAll(io.NewSectionReader(out, 0, 1<<20))
	*r = Result{string(text), cmd.ProcessState.ExitCode()}
	return err
}
