//go:build linux

package forget

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// A Policy says which snapshots to keep of each host and set of paths: the
// newest Last, and the newest of each of so many days, weeks and months that
// have one. A snapshot stays if any rule keeps it.
//
// The rules run over all snapshots, and again over those that lack no file. So
// incomplete ones neither push a complete one out, nor pile up.
type Policy struct{ Last, Daily, Weekly, Monthly int }

// expired returns those of all, which is oldest first, that no rule keeps.
// The zero Policy keeps all.
func (p Policy) expired(all []*tree.Snapshot, zone *time.Location) []*tree.Snapshot {
	if p == (Policy{}) {
		return nil
	}
	complete := slices.DeleteFunc(slices.Clone(all), func(s *tree.Snapshot) bool { return s.Skipped > 0 })
	kept := p.keeps(all, zone)
	maps.Copy(kept, p.keeps(complete, zone))
	return slices.DeleteFunc(slices.Clone(all), func(s *tree.Snapshot) bool { return kept[s] })
}

func (p Policy) keeps(all []*tree.Snapshot, zone *time.Location) map[*tree.Snapshot]bool {
	day := func(s *tree.Snapshot) time.Time { return s.Time.Time().In(zone) }
	rules := []struct {
		periods int
		period  func(*tree.Snapshot) string
	}{
		{p.Last, func(s *tree.Snapshot) string { return s.Record.ID.String() }},
		{p.Daily, func(s *tree.Snapshot) string { return day(s).Format(time.DateOnly) }},
		{p.Weekly, func(s *tree.Snapshot) string { return fmt.Sprint(day(s).ISOWeek()) }},
		{p.Monthly, func(s *tree.Snapshot) string { return day(s).Format("2006-01") }},
	}
	kept := map[*tree.Snapshot]bool{}
	for _, rule := range rules {
		covered := map[string][]string{} // by series
		for _, s := range slices.Backward(all) {
			series := s.Series()
			period := rule.period(s)
			if len(covered[series]) < rule.periods && !slices.Contains(covered[series], period) {
				covered[series] = append(covered[series], period)
				kept[s] = true
			}
		}
	}
	return kept
}
