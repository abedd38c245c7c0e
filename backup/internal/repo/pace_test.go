//go:build linux

package repo

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
)

func TestAReadIsGivenUpOnlyIfTheHolderIsTheLimit(t *testing.T) {
	const rivalRate = 1 << 20
	for _, c := range []struct {
		name         string
		asked, third []int64 // what each sends in one second after another; the last repeats
		givenUp      bool
	}{
		{"it is slow", []int64{10e3}, []int64{0}, true},
		{"it falls silent", []int64{rivalRate, 0}, []int64{0}, true},
		{"it pauses", []int64{0, 0, rivalRate}, []int64{0}, false},
		{"a third holder fills the link", []int64{10e3}, []int64{rivalRate}, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			asked, rival, third := &holder{Client: new(wire.Client)}, &holder{Client: new(wire.Client)}, &holder{Client: new(wire.Client)}
			rival.pace = pace{sent: 10 * rivalRate, busy: 10 * time.Second}
			r := &Repo{holders: []*holder{asked, rival, third}}
			ctx, finish := context.WithCancel(t.Context())
			verdict := make(chan bool)
			go func() { verdict <- r.awaitFaster(ctx, pack.Copy{Size: packSize}, []*holder{rival}) }()
			time.Sleep(time.Second / 2)
			for second := range 10 {
				asked.Counters.WireReceived.Add(c.asked[min(second, len(c.asked)-1)])
				third.Counters.WireReceived.Add(c.third[min(second, len(c.third)-1)])
				time.Sleep(time.Second)
			}
			finish()
			if got := <-verdict; got != c.givenUp {
				t.Errorf("when %s, given up is %v", c.name, got)
			}
		})
	}
}
