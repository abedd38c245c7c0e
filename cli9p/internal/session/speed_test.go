package session

import (
	"testing"
	"time"
)

func TestALinkIsFastByItsRateOrUntilThenByItsNearness(t *testing.T) {
	var s speed
	now := time.Now()
	for _, step := range []struct {
		what     string
		took     time.Duration
		moved    [2]int64
		up, down bool
	}{
		{"a distant server", 40 * time.Millisecond, [2]int64{100, 100}, false, false},
		{"a fast download", 100 * time.Millisecond, [2]int64{Down: 4 << 20}, false, true},
		{"a near server", 200 * time.Microsecond, [2]int64{100, 100}, true, true},
		{"a slow upload", time.Second, [2]int64{Up: 1 << 20}, false, true},
		{"one slow download", time.Second, [2]int64{Down: 1 << 20}, false, true},
		{"slow downloads for long", 2 * peakLife, [2]int64{Down: 1 << 20}, false, false},
	} {
		now = now.Add(step.took)
		s.note(now, step.took, step.moved)
		if up, down := s.isFast(Up), s.isFast(Down); up != step.up || down != step.down {
			t.Errorf("after %s, up is fast: %v; down: %v", step.what, up, down)
		}
	}
}
