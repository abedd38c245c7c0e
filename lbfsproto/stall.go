package lbfsproto

import "time"

// A watchdog notices output that makes no progress. It leaves its timer
// running between writes, because setting one for each would cost more than a
// short write does.
type watchdog struct {
	timer   *time.Timer // nil while none runs
	writing time.Time   // when the current Write began, or zero
	owed    time.Time   // since when an ack is due and none has come, or zero
}

func (w *watchdog) stop() {
	if w.timer != nil {
		w.timer.Stop()
	}
}

// watch makes sure that checkStall will run. The caller holds l.mu.
func (l *Link) watch() {
	if l.options.Stall > 0 && l.watchdog.timer == nil && l.err == nil {
		l.watchdog.timer = time.AfterFunc(l.options.Stall, l.checkStall)
	}
}

func (l *Link) checkStall() {
	l.mu.Lock()
	w := &l.watchdog
	since := w.writing
	if since.IsZero() || !w.owed.IsZero() && w.owed.Before(since) {
		since = w.owed
	}
	left := l.options.Stall - time.Since(since)
	if since.IsZero() || l.err != nil {
		w.timer = nil
	} else if left > 0 {
		w.timer.Reset(left)
	}
	l.mu.Unlock()
	if !since.IsZero() && left <= 0 {
		l.Fail(ErrStalled)
	}
}
