//go:build linux

package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// A table has a row for each case, and a column for each system, that has results.
type table struct {
	caption string
	about   bool // it says what each case is
	cell    func(*workload, *system, result) string

	moreHeads []string                          // of further columns
	more      func(*workload, results) []string // their cells
}

var (
	bytesTable = table{
		caption: "Bytes, up plus down:", about: true,
		cell:      func(_ *workload, _ *system, r result) string { return showBytes(r.total()) },
		moreHeads: []string{"lbfs ÷ rsync"},
		more: func(w *workload, all results) []string {
			return []string{ratio(all[key(w, lbfs)].total(), all[key(w, rsync)].total(), showShare)}
		},
	}
	timeTable = table{
		caption: "Time, and round trips in brackets:",
		cell: func(_ *workload, _ *system, r result) string {
			return fmt.Sprintf("%s (%d)", showSeconds(r.Seconds), r.RoundTrips)
		},
	}
	returnedTable = table{
		caption: "Time until the command returns:", about: true,
		cell: func(_ *workload, _ *system, r result) string { return showSeconds(cmp.Or(r.Returned, r.Seconds)) },
	}
	onServerTable   = table{caption: "Time until the server has it all, and round trips in brackets:", cell: timeTable.cell}
	burstBytesTable = table{
		caption: bytesTable.caption, cell: bytesTable.cell,
		moreHeads: []string{"write-behind over ssh ÷ rsync"},
		more: func(w *workload, all results) []string {
			return []string{ratio(all[key(w, behindOverSSH)].total(), all[key(w, rsync)].total(), showShare)}
		},
	}
	upstreamTable = table{
		caption:   "Bytes upstream:",
		cell:      func(_ *workload, _ *system, r result) string { return showBytes(r.Up) },
		moreHeads: []string{"plain 9P ÷ lbfs", "in the paper"},
		more: func(w *workload, all results) []string {
			return []string{ratio(all[key(w, plain)].Up, all[key(w, lbfs)].Up, showTimes), paperSavings[w.name]}
		},
	}
	speedTable = table{
		about: true,
		cell: func(w *workload, _ *system, r result) string {
			if w.show != nil {
				return w.show(r)
			} else if r.total() > 0 {
				return showSeconds(r.Seconds) + ", " + showBytes(r.total())
			}
			return showSeconds(r.Seconds)
		},
	}
)

// ratio is empty if a figure is missing.
func ratio(a, b int64, show func(float64) string) string {
	if a == 0 || b == 0 {
		return ""
	}
	return show(float64(a) / float64(b))
}

func showTimes(x float64) string { return digits(x) + "x" }

func showShare(x float64) string {
	if x < 0.01 {
		return "<0.01"
	}
	return fmt.Sprintf("%.2f", x)
}

// measured returns the cases and the systems that have any result.
func (g *group) measured(all results) (cases []*workload, on []*system) {
	has := func(w *workload, s *system) bool { _, ok := all[key(w, s)]; return ok }
	for _, w := range g.cases {
		if slices.ContainsFunc(systems, func(s *system) bool { return has(w, s) }) {
			cases = append(cases, w)
		}
	}
	for _, s := range systems {
		if slices.ContainsFunc(cases, func(w *workload) bool { return has(w, s) }) {
			on = append(on, s)
		}
	}
	return cases, on
}

// tables returns the group's tables in Markdown, or nothing if it has no results.
func (g *group) tables(all results) string {
	cases, on := g.measured(all)
	if len(cases) == 0 {
		return ""
	}
	var parts []string
	for _, t := range g.layout {
		if t.caption != "" {
			parts = append(parts, t.caption+"\n")
		}
		parts = append(parts, t.render(cases, on, all))
	}
	return strings.Join(parts, "\n")
}

func (t table) render(cases []*workload, on []*system, all results) string {
	var text strings.Builder
	row := func(cells []string) { fmt.Fprintf(&text, "| %s |\n", strings.Join(cells, " | ")) }
	heads := []string{"Case"}
	for _, s := range on {
		heads = append(heads, s.title)
	}
	heads = append(heads, t.moreHeads...)
	row(heads)
	text.WriteString("|---|" + strings.Repeat("--:|", len(heads)-1) + "\n")
	for _, w := range cases {
		cells := []string{"**" + w.name + "**"}
		if t.about {
			cells[0] += ": " + w.about
		}
		for _, s := range on {
			cell := ""
			if r, ok := all[key(w, s)]; ok {
				cell = strings.ReplaceAll(t.cell(w, s, r), " ", noBreak)
			}
			cells = append(cells, cell)
		}
		if t.more != nil {
			cells = append(cells, t.more(w, all)...)
		}
		row(cells)
	}
	return text.String()
}

// noBreak keeps a figure with its unit in a narrow column.
const noBreak = "\u00a0"
