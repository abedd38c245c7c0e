package rig

import (
	"errors"
	"fmt"
	"log"
	"runtime"
	"sync"
	"time"
)

// T is the part of testing.TB that this package uses.
type T interface {
	Helper()
	Cleanup(func())
	Failed() bool
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
}

// ErrSkipped is in the error of a [Run] that lacked something it needs.
var ErrSkipped = errors.New("skipped")

// Run calls f as a test would be called, cleans up, and returns its failures.
func Run(f func(T)) error {
	t := new(plainT)
	next := func() { f(t) }
	for ; next != nil; next = t.popCleanup() {
		var wg sync.WaitGroup
		wg.Go(next) // Fatalf ends the goroutine
		wg.Wait()
	}
	return t.err()
}

type plainT struct {
	mu       sync.Mutex
	errs     []error  // guarded by mu
	cleanups []func() // guarded by mu
}

func (*plainT) Helper()                         {}
func (*plainT) Logf(format string, args ...any) { log.Printf(format, args...) }
func (t *plainT) Failed() bool                  { return t.err() != nil }

func (t *plainT) Errorf(format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.errs = append(t.errs, fmt.Errorf(format, args...))
}

func (t *plainT) Fatalf(format string, args ...any) {
	t.Errorf(format, args...)
	runtime.Goexit()
}

func (t *plainT) Skipf(format string, args ...any) {
	t.Fatalf("%w: %s", ErrSkipped, fmt.Sprintf(format, args...))
}

func (t *plainT) Cleanup(f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cleanups = append(t.cleanups, f)
}

func (t *plainT) popCleanup() (f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := len(t.cleanups); n > 0 {
		f, t.cleanups = t.cleanups[n-1], t.cleanups[:n-1]
	}
	return f
}

func (t *plainT) err() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return errors.Join(t.errs...)
}

// patience bounds a wait for what should happen at once, on a busy machine too.
const patience = 90 * time.Second

// Eventually waits until done reports true, and ends the test if it never does.
func Eventually(t T, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 25*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
		time.Sleep(pause)
	}
}

func check(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}
