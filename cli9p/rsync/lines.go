package rsync

import "github.com/lbfs9p/lbfs/cli9p/internal/mirror"

// The line for a change is printed once the change has been made, and the lines keep their order.

// enqueue needs r.mu.
func (r *report) enqueue(c mirror.Change) {
	r.waiting = append(r.waiting, c)
	if len(r.waiting) == 1 {
		r.printing.Go(r.printWaiting)
	}
}

// printWaiting runs for as long as lines are waiting.
func (r *report) printWaiting() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for ; len(r.waiting) > 0; r.waiting = r.waiting[1:] {
		c := r.waiting[0]
		r.mu.Unlock()
		made := c.Succeeds == nil || c.Succeeds()
		r.mu.Lock()
		if made {
			r.print(&c)
		}
	}
}
