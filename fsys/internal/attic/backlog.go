//go:build linux

package attic

import "sync"

// maxCopies is how many files may wait to be copied into the trash. Each holds a descriptor.
const maxCopies = 32

// A backlog runs jobs in order, on a goroutine that lasts as long as there are any.
type backlog struct {
	mu   sync.Mutex
	jobs []func()      // the first is running; guarded by mu
	last chan struct{} // closed when the job that was added last has run; guarded by mu
}

func (b *backlog) add(job func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	done := make(chan struct{})
	b.last = done
	b.jobs = append(b.jobs, func() {
		defer close(done)
		job()
	})
	if len(b.jobs) == 1 {
		go b.run()
	}
}

func (b *backlog) run() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for len(b.jobs) > 0 {
		job := b.jobs[0]
		b.mu.Unlock()
		job()
		b.mu.Lock()
		b.jobs = b.jobs[1:]
	}
	b.jobs = nil
}

// done returns a channel that is closed when the jobs so far have run.
func (b *backlog) done() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.last == nil {
		b.last = make(chan struct{})
		close(b.last)
	}
	return b.last
}
