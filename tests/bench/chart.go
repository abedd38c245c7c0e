//go:build linux

package main

import (
	"bytes"
	"fmt"
	"html"
	"math"
)

// The chart has a row for each case, and in it a mark for each system's bytes.
const (
	chartWidth          = 860
	plotLeft, plotRight = 130, 830
	plotTop, rowHeight  = 84, 21
	fewestBytes         = 100 // and any fewer are drawn there
)

// The chart paints its own background, so it can be read even where the page's
// colours are not those that the browser prefers. Each system has its own shape too.
const chartStyle = `
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.head { font-weight: 600 } .axis { font-size: 12px; fill: #59636e; text-anchor: middle } .case { text-anchor: end }
.paper { fill: #fff } .band { fill: #f3f5f7 } .grid { stroke: #d1d9e0 }
.mark { fill: none; stroke-width: 1.8 }
.plain { stroke: #6e7781 } .noreuse { stroke: #8250df } .sshfs { stroke: #1a7f37 } .rsync { stroke: #d1570d } .lbfs { fill: #0969da }
@media (prefers-color-scheme: dark) {
text { fill: #e6edf3 } .axis { fill: #9198a1 }
.paper { fill: #0d1117 } .band { fill: #171d26 } .grid { stroke: #3d444d }
.plain { stroke: #9198a1 } .noreuse { stroke: #bc8cff } .sshfs { stroke: #3fb950 } .rsync { stroke: #f0883e } .lbfs { fill: #4493f8 }
}
`

// markPaths are relative to the mark's centre.
var markPaths = map[*system]string{
	plain:   "m-4.5-4.5h9v9h-9z",
	noReuse: "m0-5.5l5.5 9.5h-11z",
	lbfs:    "m-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0z",
	sshfs:   "m-4.5-4.5l9 9m0-9l-9 9",
	rsync:   "m0-7l7 7l-7 7l-7-7z",
}

type chart struct {
	bytes.Buffer
	decades int
}

func (c *chart) add(format string, args ...any) { fmt.Fprintf(c, format+"\n", args...) }

func (c *chart) x(n int64) float64 {
	return plotLeft + (plotRight-plotLeft)*math.Log10(float64(max(n, fewestBytes))/fewestBytes)/float64(c.decades)
}

func (c *chart) text(class string, x float64, y int, text string) {
	c.add(`<text class="%s" x="%.1f" y="%d">%s</text>`, class, x, y, html.EscapeString(text))
}

func (c *chart) mark(s *system, x float64, y int, tip string) {
	c.add(`<path class="mark %s" d="M%.1f %d%s"><title>%s</title></path>`, s.name, x, y, markPaths[s], html.EscapeString(tip))
}

// drawChart returns an SVG file.
func drawChart(all results) []byte {
	c, height := &chart{decades: 1}, plotTop+10
	var shown []*group
	for _, g := range groups {
		cases, _ := g.measured(all)
		if g.chart == "" || len(cases) == 0 {
			continue
		}
		shown, height = append(shown, g), height+(len(cases)+2)*rowHeight
		for _, w := range cases {
			for _, s := range charted {
				for c.x(all[key(w, s)].total()) > plotRight {
					c.decades++
				}
			}
		}
	}
	const title = "Bytes on the link, up plus down. Each line to the right is ten times as many."
	c.add(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img">`, chartWidth, height)
	c.add(`<title>%s</title><style>%s</style><rect class="paper" width="100%%" height="100%%" rx="6"/>`, title, chartStyle)
	c.text("head", 16, 28, title)
	for i, s := range charted {
		x := float64(24 + 110*i)
		c.mark(s, x, 54, s.title)
		c.text("key", x+13, 58, s.title)
	}
	y := plotTop
	for _, g := range shown {
		y = c.group(g, all, y)
	}
	c.add("</svg>")
	return c.Bytes()
}

// group draws a heading, the rows and a scale, and returns where they end.
func (c *chart) group(g *group, all results, y int) int {
	cases, _ := g.measured(all)
	top := y + rowHeight
	bottom := top + len(cases)*rowHeight
	c.text("head", 16, top-7, g.chart)
	for i := 0; i < len(cases); i += 2 {
		c.add(`<rect class="band" x="12" y="%d" width="%d" height="%d"/>`, top+i*rowHeight, chartWidth-24, rowHeight)
	}
	for i, n := 0, int64(fewestBytes); i <= c.decades; i, n = i+1, n*10 {
		label := fmt.Sprintf("%d %cB", []int{100, 1, 10}[i%3], " KMGT"[(i+2)/3])
		if i == 0 {
			label = "≤ " + showBytes(n)
		}
		c.add(`<path class="grid" d="M%.1f %dV%d"/>`, c.x(n), top, bottom)
		c.text("axis", c.x(n), bottom+14, label)
	}
	for i, w := range cases {
		middle := top + i*rowHeight + rowHeight/2
		c.text("case", plotLeft-14, middle+5, w.name)
		for _, s := range charted {
			if r, ok := all[key(w, s)]; ok {
				c.mark(s, c.x(r.total()), middle, fmt.Sprintf("%s, %s: %s", w.name, s.title, showBytes(r.total())))
			}
		}
	}
	return bottom + rowHeight
}
