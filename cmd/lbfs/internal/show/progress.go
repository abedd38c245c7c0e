package show

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/lbfs9p/lbfs/cli9p"
)

const (
	quietFor   = 500 * time.Millisecond // a shorter transfer shows no progress
	rateWindow = 10 * time.Second
)

// A Progress is a line that is drawn over itself on a terminal, and nowhere else.
type Progress struct {
	w       io.Writer
	samples []sample // of the last rateWindow

	mu    sync.Mutex
	drawn int // the line's length; guarded by mu
}

type sample struct {
	at    time.Time
	bytes int64
}

// NewProgress starts the clock.
func NewProgress(w io.Writer) *Progress { return &Progress{w: w, samples: []sample{{time.Now(), 0}}} }

// Update draws the line, given the bytes that have crossed the link.
func (p *Progress) Update(t cli9p.Tally, wire int64) {
	now := time.Now()
	for p.samples = append(p.samples, sample{now, t.Bytes}); now.Sub(p.samples[1].at) > rateWindow; {
		p.samples = p.samples[1:]
	}
	elapsed := now.Sub(p.samples[0].at)
	if elapsed < quietFor || !IsTerminal(p.w) {
		return
	}
	p.Draw(progressLine(t, wire, float64(t.Bytes-p.samples[0].bytes)/elapsed.Seconds()))
}

// Draw puts other words on the line. It is for a terminal only.
func (p *Progress) Draw(line string) {
	if width, _, err := term.GetSize(int(p.w.(*os.File).Fd())); err == nil && width > 0 {
		line = line[:min(len(line), width-1)]
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	fmt.Fprintf(p.w, "\r%-*s", p.drawn, line)
	p.drawn = len(line)
}

func progressLine(t cli9p.Tally, wire int64, rate float64) string {
	left := "time left unknown"
	if seconds := float64(t.Total-t.Bytes) / rate; rate > 0 && seconds < 1e6 {
		left = (time.Duration(seconds+0.5) * time.Second).String() + " left"
	}
	return fmt.Sprintf("%.0f%%  %s of %s  %s/s  %s  %s saved", 100*float64(t.Bytes)/float64(max(1, t.Total)),
		Size(t.Bytes), Size(t.Total), Size(int64(max(0, rate))), left, Size(max(0, t.Bytes-wire)))
}

// Clear takes the line away, so that something else can be written.
func (p *Progress) Clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.drawn > 0 {
		fmt.Fprintf(p.w, "\r%s\r", strings.Repeat(" ", p.drawn))
	}
	p.drawn = 0
}

// Closing is the line that ends a copy.
func Closing(t cli9p.Tally, sent, received int64, took time.Duration) string {
	files := Count(t.Files, "file")
	if t.Unchanged > 0 {
		files += fmt.Sprintf(" (%d unchanged)", t.Unchanged)
	}
	line := fmt.Sprintf("%s, %s moved in %.1f s; %s on the wire (%s up, %s down)",
		files, Size(t.Bytes), took.Seconds(), Size(sent+received), Size(sent), Size(received))
	if t.Bytes > 0 {
		line += ", " + Saving(t.Bytes, sent+received)
	}
	return line
}
