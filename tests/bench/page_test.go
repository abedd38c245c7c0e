//go:build linux

package main

import (
	"encoding/xml"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// copyPage returns a source tree that has only the real page.
func copyPage(t *testing.T) (root string, page func() string) {
	root = t.TempDir()
	rig.WriteFile(t, filepath.Join(root, pageFile), rig.ReadFile(t, "../../"+pageFile))
	rig.WriteFile(t, filepath.Join(root, resultsFile), "{}")
	return root, func() string {
		return strings.ReplaceAll(string(rig.ReadFile(t, filepath.Join(root, pageFile))), noBreak, " ")
	}
}

func TestASecondRunChangesOnlyWhatItRan(t *testing.T) {
	root, page := copyPage(t)
	must(t, publish(root, results{
		"save/lbfs":      {Up: 1000, Down: 234, RoundTrips: 3, Seconds: 0.25, Setup: "one machine"},
		"save/rsync":     {Up: 2000, Down: 2000, RoundTrips: 8, Seconds: 12.4, Setup: "one machine"},
		"document/plain": {Up: 1_400_000, Seconds: 30, Setup: "one machine"},
		"document/lbfs":  {Up: 7000, Seconds: 0.004, Setup: "one machine"},
	}))
	must(t, publish(root, results{"save/lbfs": {Up: 900, Down: 99, RoundTrips: 2, Seconds: 0.5, Setup: "another"}}))
	for _, want := range []string{
		"| 999 B | 4.0 KB | 0.25 |\n",
		"| **save** | 0.50 s (2) | 12 s (8) |\n",
		"| **document** | 1.4 MB | 7.0 KB | 200x | 20x |\n",
		"| **document** | 30 s (0) | 4.0 ms (0) |\n",
		"Measured on one machine.\n\nBut save/lbfs: another.\n",
	} {
		if !strings.Contains(page(), want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	before := page()
	must(t, publish(root, nil))
	if page() != before {
		t.Error("drawing the page again has changed it")
	}
}

func TestAGroupThatIsMeasuredLaterIsNamedAsOne(t *testing.T) {
	root, page := copyPage(t)
	must(t, publish(root, results{"save/lbfs": {Setup: "first"}, "save/rsync": {Setup: "first"}, "peek/lbfs": {Setup: "first"}}))
	must(t, publish(root, results{
		"copy/lbfs-ssh":   {Up: 9000, RoundTrips: 400, Seconds: 20, Setup: "second"},
		"copy/behind-ssh": {Up: 5000, RoundTrips: 3, Seconds: 0.5, Returned: 0.25, Setup: "second"},
	}))
	for _, want := range []string{"mount | 20 s | 0.25 s |\n", "| **copy** | 20 s (400) | 0.50 s (3) |\n", "But the group bursts: second.\n"} {
		if !strings.Contains(page(), want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}

func TestOnlyTextBetweenMarkersIsReplaced(t *testing.T) {
	const begin, end = "<!-- begin a -->\n", "<!-- end a -->"
	got, err := replaceSection("above\n"+begin+"old\n"+end+"\nbelow", "a", "new\n")
	if want := "above\n" + begin + "\nnew\n\n" + end + "\nbelow"; got != want || err != nil {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
	for _, page := range []string{"", begin, end, end + "\n" + begin, begin + end + begin + end} {
		if _, err := replaceSection(page, "a", ""); err == nil {
			t.Errorf("the page %q was accepted", page)
		}
	}
}

func TestABrokenPageDoesNotCostTheRun(t *testing.T) {
	root, page := copyPage(t)
	rig.WriteFile(t, filepath.Join(root, pageFile), "no markers")
	if err := publish(root, results{"save/lbfs": {Up: 5}}); err == nil || page() != "no markers" {
		t.Errorf("the error is %v, and the page %q", err, page())
	}
	if all, err := loadResults(filepath.Join(root, resultsFile)); all["save/lbfs"].Up != 5 {
		t.Errorf("stored are %v, %v", all, err)
	}
}

func TestChartPutsMarksOnItsLogScale(t *testing.T) {
	var svg struct {
		Paths []struct {
			Class string `xml:"class,attr"`
			D     string `xml:"d,attr"`
			Title string `xml:"title"`
		} `xml:"path"`
		Texts []struct {
			X    float64 `xml:"x,attr"`
			Text string  `xml:",chardata"`
		} `xml:"text"`
	}
	must(t, xml.Unmarshal(drawChart(results{
		"save/lbfs": {}, "save/rsync": {Up: 4000, Down: 6000}, "save/plain": {Up: 1e8}, "read-cold/lbfs": {Up: 1e12},
	}), &svg))
	at := map[string]float64{}
	for _, p := range svg.Paths {
		var x float64
		_, err := fmt.Sscanf(p.D, "M%f ", &x)
		must(t, err)
		at[p.Title] = x
	}
	for _, text := range svg.Texts {
		at[text.Text] = text.X
	}
	for mark, label := range map[string]string{"save, lbfs: 0 B": "≤ 100 B", "save, rsync: 10 KB": "10 KB", "save, plain 9P: 100 MB": "100 MB"} {
		if at[mark] == 0 || math.Abs(at[mark]-at[label]) > 0.1 {
			t.Errorf("%q is at %v, and the label %q at %v", mark, at[mark], label, at[label])
		}
	}
	if at["100 MB"] != plotRight {
		t.Errorf("the scale does not end with the largest result: %v", at)
	}
}

func TestFlagsChooseJobs(t *testing.T) {
	jobs, err := choose("everyday,speed", "save,document,read-warm", "rsync,disk")
	if got := fmt.Sprint(jobs); got != "[save on rsync read-warm on disk]" || err != nil {
		t.Errorf("chose %s, %v", got, err)
	}
	if _, err := choose("", "sve", ""); err == nil || !strings.Contains(err.Error(), `"sve"`) {
		t.Errorf("a wrong name gave %v", err)
	}
	if _, err := choose("paper", "save", ""); err == nil {
		t.Error("a choice of nothing was accepted")
	}
}

func TestEachJobRunsOnceAndOnlyPatientOnesTogether(t *testing.T) {
	jobs, err := choose("", "", "")
	must(t, err)
	runs := map[string]int{}
	for _, wave := range waves(jobs) {
		for _, j := range wave {
			runs[j.String()]++
		}
		if len(wave) > 1 && slices.ContainsFunc(wave, func(j job) bool { return j.system == lbfs || j.system == rsync || j.group == speed }) {
			t.Errorf("these share the machine: %v", wave)
		}
	}
	for _, j := range jobs {
		if n := runs[j.String()]; n != 1 {
			t.Errorf("%v runs %d times", j, n)
		}
	}
}

func TestAWrongOutcomeIsNoResult(t *testing.T) {
	l := newLab(t)
	for what, start := range map[string]func(*scene){
		"it printed":   func(s *scene) { s.dir = s.export; rig.WriteFile(s.t, s.dir+"/a", "stale") },
		"differs from": func(s *scene) { s.dir = s.rig.Mkdir("lost"); rig.WriteFile(s.t, s.dir+"/a", "right") },
	} {
		j := job{speed, &workload{seed: "printf right >a", act: "cat a; echo >b", writes: true}, &system{start: start}}
		if _, errs := l.runWave([]job{j}); errs[0] == nil || !strings.Contains(errs[0].Error(), what) {
			t.Errorf("got %v; want an error with %q", errs[0], what)
		}
	}
}
