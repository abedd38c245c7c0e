package rig

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// A Process is a program running in the background.
type Process struct {
	t      T
	name   string
	cmd    *exec.Cmd
	log    string        // the file with its standard output and error
	exited chan struct{} // closed once cmd.ProcessState is set
}

// Start starts any program. It is ended with the test, and its log is shown if
// the test has failed.
func (r *Rig) Start(program string, args ...string) *Process {
	r.t.Helper()
	log, err := os.CreateTemp(r.Dir, "log-")
	check(r.t, err)
	defer log.Close()
	cmd := r.Command(context.Background(), program, args...)
	cmd.Stdout = log
	cmd.Stderr = log
	return r.start(cmd, commandName(program, args), log.Name())
}

func commandName(program string, args []string) string {
	return filepath.Base(program) + " " + strings.Join(args, " ")
}

// start starts a command whose output goes to the file log.
func (r *Rig) start(cmd *exec.Cmd, name, log string) *Process {
	r.t.Helper()
	p := &Process{t: r.t, name: name, log: log, cmd: cmd, exited: make(chan struct{})}
	check(r.t, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait()
		close(p.exited)
	}()
	r.t.Cleanup(p.cleanup)
	return p
}

var crashed = regexp.MustCompile(`(?m)^(panic: |fatal error: |WARNING: DATA RACE)`)

func (p *Process) cleanup() {
	p.Signal(syscall.SIGTERM)
	p.Signal(syscall.SIGCONT)
	if !p.exitsWithin(5 * time.Second) {
		p.Kill()
	}
	log := p.Log()
	if crashed.MatchString(log) {
		p.t.Errorf("%s crashed:\n%s", p.name, log)
	} else if p.t.Failed() && log != "" {
		p.t.Logf("log of %s:\n%s", p.name, log[max(0, len(log)-8<<10):])
	}
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns all that it has written so far.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log)
	return string(text)
}

// Await waits until done reports true, and ends the test if the process ends first.
func (p *Process) Await(what string, done func() bool) {
	p.t.Helper()
	Eventually(p.t, what, func() bool {
		exited := p.Exited()
		if done() {
			return true
		}
		if exited {
			p.t.Fatalf("%s ended (%v) before %s:\n%s", p.name, p.cmd.ProcessState, what, p.Log())
		}
		return false
	})
}

// WaitLog waits until the log holds text.
func (p *Process) WaitLog(text string) {
	p.t.Helper()
	p.Await(strconv.Quote(text)+" in the log", func() bool { return strings.Contains(p.Log(), text) })
}

// Signal sends a signal, if the process is still there.
func (p *Process) Signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

func (p *Process) exitsWithin(d time.Duration) bool {
	select {
	case <-p.exited:
		return true
	case <-time.After(d):
		return false
	}
}

// Wait waits for the end, and returns the exit code: -1 after a signal.
func (p *Process) Wait() int {
	p.t.Helper()
	if !p.exitsWithin(patience) {
		p.Signal(syscall.SIGQUIT) // a Go program then logs its stacks
		p.exitsWithin(5 * time.Second)
		p.t.Fatalf("%s does not end:\n%s", p.name, p.Log())
	}
	return p.cmd.ProcessState.ExitCode()
}

// Stop sends SIGTERM, and fails the test unless the process then exits with 0.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	if p.Wait() != 0 {
		p.t.Errorf("%s after SIGTERM: %v", p.name, p.cmd.ProcessState)
	}
}

// Kill sends SIGKILL and waits for the end.
func (p *Process) Kill() {
	p.t.Helper()
	p.Signal(syscall.SIGKILL)
	p.Wait()
}

var peakMemory = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

// PeakMemory returns the most resident bytes that the running process has had.
func (p *Process) PeakMemory() int64 {
	p.t.Helper()
	m := peakMemory.FindSubmatch(ReadFile(p.t, "/proc/"+strconv.Itoa(p.PID())+"/status"))
	if m == nil {
		p.t.Fatalf("%s has ended", p.name)
	}
	kib, _ := strconv.ParseInt(string(m[1]), 10, 64)
	return kib << 10
}
