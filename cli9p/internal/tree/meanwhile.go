//go:build linux

package tree

import "time"

// headStart is enough for a request to leave. Work that began at once would
// often share its processor, and delay it.
const headStart = time.Millisecond

// meanwhile runs job during a round trip that is about to begin. The function
// that it returns waits for job, or cancels it if it has yet to start.
func meanwhile(job func()) (end func()) {
	done := make(chan struct{})
	timer := time.AfterFunc(headStart, func() {
		defer close(done)
		job()
	})
	return func() {
		if !timer.Stop() {
			<-done
		}
	}
}
