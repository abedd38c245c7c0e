//go:build linux

package forget

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

func TestPolicy(t *testing.T) {
	const layout = "01-02.15"
	zone := time.FixedZone("", 5*3600)
	var all []*tree.Snapshot
	for i, text := range strings.Fields("01-01.12 01-20.12 01-31.12 02-01.12 02-02.01 02-02.23 02-09.12") {
		at, _ := time.ParseInLocation("2006 "+layout, "2026 "+text, zone)
		all = append(all, &tree.Snapshot{Time: tree.Time{Sec: at.Unix()}, Record: &ledger.Record{ID: ledger.ID{byte(i)}}})
	}
	all[0].Host = "another"
	for policy, want := range map[Policy]string{
		{Last: 2}:             "01-01.12 02-02.23 02-09.12",
		{Daily: 3}:            "01-01.12 02-01.12 02-02.23 02-09.12",
		{Weekly: 4}:           "01-01.12 01-20.12 02-01.12 02-02.23 02-09.12",
		{Last: 2, Monthly: 9}: "01-01.12 01-31.12 02-02.23 02-09.12",
	} {
		var kept []string
		for _, s := range all {
			if !slices.Contains(policy.expired(all, zone), s) {
				kept = append(kept, s.Time.Time().In(zone).Format(layout))
			}
		}
		if got := strings.Join(kept, " "); got != want {
			t.Errorf("%+v keeps %s, want %s", policy, got, want)
		}
	}
}

func TestIncompleteSnapshotsPushOutNoCompleteOne(t *testing.T) {
	var all []*tree.Snapshot
	for day, skipped := range []int64{0, 0, 0, 1, 1, 1} {
		all = append(all, &tree.Snapshot{Time: tree.Time{Sec: int64(day) * 86400}, Skipped: skipped, Record: &ledger.Record{ID: ledger.ID{byte(day)}}})
	}
	for _, policy := range []Policy{{Last: 2}, {Daily: 2}} {
		if got := policy.expired(all, time.UTC); !slices.Equal(got, []*tree.Snapshot{all[0], all[3]}) {
			t.Errorf("%+v expires %d snapshots; want the oldest complete one and the oldest incomplete one", policy, len(got))
		}
	}
}
