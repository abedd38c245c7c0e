package srv

import (
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/linux"
)

const maxIdleWorkers = 8

// Workers run requests, as many at once as there are. A few stay between
// requests, because a new goroutine would first have to grow its stack.
type workers struct {
	next chan *request
	stop <-chan struct{}
	idle atomic.Int32
}

func (w *workers) start(r *request) {
	select {
	case w.next <- r:
	default:
		go w.work(r)
	}
}

func (w *workers) work(r *request) {
	for r != nil {
		r.run()
		r = nil
		if w.idle.Add(1) <= maxIdleWorkers {
			select {
			case r = <-w.next:
			case <-w.stop:
			}
		}
		w.idle.Add(-1)
	}
}

const reliefTick = time.Millisecond

// Relief lets the reader run a lone request itself, which saves waking a
// thread: that takes longer than most requests. If the request lasts a whole
// tick, another goroutine takes over the reading.
type relief struct {
	read func()

	mu      sync.Mutex
	timer   *time.Timer // nil while none runs; guarded by mu
	runs    uint64      // guarded by mu
	seen    uint64      // what runs was at the last tick; guarded by mu
	running *request    // guarded by mu
}

// run runs r, and reports whether the caller is still the reader.
func (f *relief) run(r *request) bool {
	f.mu.Lock()
	f.runs++
	f.running = r
	if f.timer == nil {
		f.seen = f.runs
		f.timer = time.AfterFunc(reliefTick, f.tick)
	}
	f.mu.Unlock()

	r.run()

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.running != r {
		return false
	}
	f.running = nil
	return true
}

func (f *relief) tick() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.seen != f.runs {
		f.seen = f.runs
		f.timer.Reset(reliefTick)
		return
	}
	if f.timer = nil; f.running != nil {
		f.running = nil
		go f.read()
	}
}

// survive, when deferred, turns a panic in a file system into EIO.
func (c *conn) survive(err *error) {
	if p := recover(); p != nil {
		c.log.Error("panic in a request", "panic", p, "stack", string(debug.Stack()))
		*err = fmt.Errorf("panic: %v: %w", p, linux.EIO)
	}
}
