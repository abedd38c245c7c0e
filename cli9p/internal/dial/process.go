package dial

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"
	"unicode"
)

// exitGrace is how long ssh gets to end by itself, and again after SIGTERM.
const exitGrace = time.Second

// A process is a command used as a stream.
type process struct {
	cmd    *exec.Cmd
	in     *os.File
	out    *os.File
	exited chan struct{} // closed once cmd.ProcessState is set
	ahead  []byte        // has been sent, and is yet to be given to Write

	reading sync.Mutex // held while out is read
	closed  bool       // guarded by reading
}

func startProcess(cmd *exec.Cmd, stderr io.Writer) (*process, error) {
	childIn, in, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer childIn.Close()
	out, childOut, err := os.Pipe()
	if err != nil {
		in.Close()
		return nil, err
	}
	defer childOut.Close()

	cmd.Stdin, cmd.Stdout, cmd.Stderr = childIn, childOut, stderr
	cmd.WaitDelay = exitGrace / 4 // a ControlPersist master may keep stderr open
	if err := cmd.Start(); err != nil {
		in.Close()
		out.Close()
		return nil, err
	}
	p := &process{cmd: cmd, in: in, out: out, exited: make(chan struct{})}
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	return p, nil
}

func (p *process) Read(b []byte) (int, error) {
	p.reading.Lock()
	defer p.reading.Unlock()
	if p.closed {
		return 0, os.ErrClosed
	}
	return p.out.Read(b)
}

// writeAhead sends the bytes that the next writes will begin with.
func (p *process) writeAhead(b []byte) error {
	p.ahead = b
	_, err := p.in.Write(b)
	return err
}

func (p *process) Write(b []byte) (int, error) {
	sent := min(len(b), len(p.ahead))
	if !bytes.Equal(b[:sent], p.ahead[:sent]) {
		return 0, errors.New("the stream does not begin as was announced")
	}
	p.ahead = p.ahead[sent:]
	if sent == len(b) {
		return sent, nil
	}
	n, err := p.in.Write(b[sent:])
	return sent + n, err
}

// Close lets the command pass on what was written, and returns once it is
// gone. An ssh that closes its output and stays is left alone: it has become
// the master of the user's other logins.
func (p *process) Close() error {
	p.in.Close()
	switch err := p.drain(); {
	case err == nil:
		p.out.Close()
		p.awaitExit()
	case errors.Is(err, os.ErrDeadlineExceeded):
		p.abort()
	default:
		p.end()
	}
	return nil
}

// drain ends all reads, and discards output until it ends or exitGrace has passed.
func (p *process) drain() error {
	if err := p.out.SetReadDeadline(time.Now()); err != nil {
		return err
	}
	p.reading.Lock()
	p.closed = true
	p.reading.Unlock()
	if err := p.out.SetReadDeadline(time.Now().Add(exitGrace)); err != nil {
		return err
	}
	_, err := io.Copy(io.Discard, p.out)
	return err
}

// end gives the command a moment to exit by itself, and returns once it is gone.
func (p *process) end() {
	p.in.Close()
	p.out.Close()
	if !p.awaitExit() {
		p.abort()
	}
}

// abort tries SIGTERM first, on which ssh restores a terminal that it was
// reading a password from.
func (p *process) abort() {
	if terminate(p.cmd) != nil || !p.awaitExit() {
		_ = p.cmd.Process.Kill()
	}
	<-p.exited
	p.in.Close()
	p.out.Close()
}

func (p *process) awaitExit() bool {
	select {
	case <-p.exited:
		return true
	case <-time.After(exitGrace):
		return false
	}
}

// heldMessages delays a command's stderr for a moment, so that its last words
// can go into an error, while a banner that asks for action still shows.
type heldMessages struct {
	mu      sync.Mutex
	w       io.Writer   // guarded by mu
	timer   *time.Timer // guarded by mu: started by the first output, however long the login takes
	tail    []byte      // guarded by mu: the latest output
	written bool        // guarded by mu: tail has been passed on, as all now is
}

const (
	maxHeld  = 8 << 10
	holdTime = 3 * time.Second
)

func (h *heldMessages) Write(b []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.written {
		_, _ = h.w.Write(b) // the link outlives a closed stderr
	} else if h.timer == nil {
		h.timer = time.AfterFunc(holdTime, h.release)
	}
	h.tail = append(h.tail, b...)
	h.tail = h.tail[max(0, len(h.tail)-maxHeld):]
	return len(b), nil
}

// release passes on what is held, and from then on all that comes.
func (h *heldMessages) release() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.timer != nil {
		h.timer.Stop()
	}
	if !h.written && len(h.tail) > 0 {
		_, _ = h.w.Write(h.tail)
	}
	h.written = true
}

// takeLast removes and returns the last line.
func (h *heldMessages) takeLast() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	text := bytes.TrimSpace(h.tail)
	start := bytes.LastIndexByte(text, '\n') + 1
	h.tail = text[:start:start]
	return withoutControls(string(text[start:]))
}

// text returns the latest output.
func (h *heldMessages) text() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return string(h.tail)
}

func withoutControls(line string) string {
	return strings.Join(strings.FieldsFunc(line, unicode.IsControl), " ")
}
