//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Within the source tree. The tables and the chart are drawn from the results,
// which is how a run of some cases keeps the figures of the others.
const (
	pageFile    = "docs/benchmark.md"
	chartFile   = "docs/benchmark.svg"
	resultsFile = "tests/bench/results.json"
)

// publish adds measured to the stored results, and draws the page and the chart anew.
func publish(root string, measured results) error {
	all, err := loadResults(filepath.Join(root, resultsFile))
	if err != nil {
		return err
	}
	maps.Copy(all, measured)
	// The results are saved first, so that a fault in the page does not cost the run.
	if err := os.WriteFile(filepath.Join(root, resultsFile), all.encode(), 0o644); err != nil {
		return err
	}
	old, err := os.ReadFile(filepath.Join(root, pageFile))
	if err != nil {
		return err
	}
	page, err := fillPage(string(old), all)
	if err != nil {
		return fmt.Errorf("%s: %w; mend it and use -redraw", pageFile, err)
	}
	return errors.Join(
		os.WriteFile(filepath.Join(root, pageFile), []byte(page), 0o644),
		os.WriteFile(filepath.Join(root, chartFile), drawChart(all), 0o644))
}

// loadResults leaves out those of jobs that no longer exist.
func loadResults(path string) (results, error) {
	var stored results
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &stored)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("reading %s: %w", path, err)
	}
	all := results{}
	jobs, err := choose("", "", "")
	for _, j := range jobs {
		if r, ok := stored[key(j.work, j.system)]; ok {
			all[key(j.work, j.system)] = r
		}
	}
	return all, err
}

// encode gives JSON with a line for each result.
func (all results) encode() []byte {
	var lines [][]byte
	for _, k := range slices.Sorted(maps.Keys(all)) {
		line, _ := json.Marshal(all[k]) // it has only strings and finite numbers
		lines = append(lines, fmt.Appendf(nil, "%q: %s", k, line))
	}
	return fmt.Appendf(nil, "{\n%s\n}\n", bytes.Join(lines, []byte(",\n")))
}

func fillPage(page string, all results) (_ string, err error) {
	for _, g := range groups {
		if page, err = replaceSection(page, g.name, g.tables(all)); err != nil {
			return "", err
		}
	}
	return replaceSection(page, "setup", listSetups(all))
}

// replaceSection puts text between the two markers of a name.
func replaceSection(page, name, text string) (string, error) {
	begin, end := "<!-- begin "+name+" -->\n", "<!-- end "+name+" -->"
	before, rest, _ := strings.Cut(page, begin)
	_, after, ordered := strings.Cut(rest, end)
	if !ordered || strings.Count(page, begin) != 1 || strings.Count(page, end) != 1 {
		return "", fmt.Errorf("there must be one line %s, and after it one %s", strings.TrimSpace(begin), end)
	}
	return before + begin + "\n" + text + "\n" + end + after, nil
}

// listSetups says where most results come from, and names the others.
func listSetups(all results) string {
	keys := map[string][]string{}
	for _, k := range slices.Sorted(maps.Keys(all)) {
		keys[all[k].Setup] = append(keys[all[k].Setup], k)
	}
	setups := slices.Sorted(maps.Keys(keys))
	slices.SortStableFunc(setups, func(a, b string) int { return len(keys[b]) - len(keys[a]) })
	var text strings.Builder
	for i, setup := range setups {
		if i == 0 {
			fmt.Fprintf(&text, "Measured on %s.\n", setup)
		} else {
			fmt.Fprintf(&text, "\nBut %s: %s.\n", strings.Join(byGroup(keys[setup], all), ", "), setup)
		}
	}
	return text.String()
}

// byGroup puts a group's name in place of its keys if all its results are among
// them, and otherwise does the same for each system in that group.
func byGroup(keys []string, all results) (names []string) {
	among := func(g *group, of []*system) (some []string, count int) {
		for _, w := range g.cases {
			for _, s := range of {
				if _, ok := all[key(w, s)]; ok {
					count++
				}
				if slices.Contains(keys, key(w, s)) {
					some = append(some, key(w, s))
				}
			}
		}
		return some, count
	}
	for _, g := range groups {
		if some, count := among(g, systems); len(some) > 1 && len(some) == count {
			names = append(names, "the group "+g.name)
			continue
		}
		for _, s := range systems {
			some, count := among(g, []*system{s})
			switch {
			case len(some) > 1 && len(some) == count:
				some = []string{s.title + " in " + g.name}
			case len(some) > 2 && 2*len(some) > count: // the others are named
				some = []string{"the rest of " + s.title + " in " + g.name}
			}
			names = append(names, some...)
		}
	}
	return names
}
