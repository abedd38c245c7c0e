package gather

import (
	"context"
	"sync"
	"testing"
)

func TestEachItemIsSentOnceInAGroupWithinTheLimits(t *testing.T) {
	type item struct{ weight, sent int64 }
	q := &Queue[*item]{MaxItems: 7, MaxWeight: 40, Send: func(_ context.Context, items []*item) {
		var weight int64
		for i, it := range items {
			if i >= 7 || weight >= 40 {
				t.Errorf("a group has an item after %d of weight %d", i, weight)
			}
			weight += it.weight
			it.sent++
		}
	}}
	var wg sync.WaitGroup
	for i := range int64(500) {
		wg.Go(func() {
			it := &item{weight: i % 13}
			q.Do(t.Context(), it, it.weight)
			if it.sent != 1 {
				t.Errorf("item %d had been sent %d times when Do returned", i, it.sent)
			}
		})
	}
	wg.Wait()
}
