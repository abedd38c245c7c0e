// Package meter keeps a line of progress at the bottom of a terminal, below
// the messages that are written meanwhile.
package meter

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/term"
)

const redrawEvery = 250 * time.Millisecond

// A Meter is safe for concurrent use. It draws nothing unless its writer is a terminal.
type Meter struct {
	w       io.Writer
	stop    chan struct{}
	drawing sync.WaitGroup

	mu    sync.Mutex
	drawn bool // guarded by mu
}

// New returns a Meter that shows nothing yet.
func New(w io.Writer) *Meter { return &Meter{w: w, stop: make(chan struct{})} }

// Start shows what line returns until Stop. line is called on another goroutine.
func (m *Meter) Start(line func() string) {
	terminal, ok := m.w.(*os.File)
	if !ok || !term.IsTerminal(int(terminal.Fd())) {
		return
	}
	m.drawing.Go(func() {
		for {
			select {
			case <-time.After(redrawEvery):
				m.draw(terminal, line())
			case <-m.stop:
				return
			}
		}
	})
}

func (m *Meter) draw(terminal *os.File, line string) {
	if width, _, err := term.GetSize(int(terminal.Fd())); err == nil && width > 0 {
		line = line[:min(len(line), width-1)]
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	fmt.Fprintf(terminal, "\r%s\x1b[K", line)
	m.drawn = true
}

// Printf takes the line away, and writes to w, which may be the same terminal.
func (m *Meter) Printf(w io.Writer, format string, args ...any) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.drawn {
		fmt.Fprint(m.w, "\r\x1b[K")
		m.drawn = false
	}
	fmt.Fprintf(w, format, args...)
}

// Stop takes the line away for good. It is for the goroutine that called Start.
func (m *Meter) Stop() {
	select {
	case <-m.stop:
	default:
		close(m.stop)
	}
	m.drawing.Wait()
	m.Printf(io.Discard, "")
}
