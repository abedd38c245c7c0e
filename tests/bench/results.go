//go:build linux

package main

import (
	"fmt"
	"math"
	"strconv"
)

// A result is what one job cost. Without a link, it has only a time.
type result struct {
	Up         int64   `json:"up,omitempty"`
	Down       int64   `json:"down,omitempty"`
	RoundTrips int     `json:"roundTrips,omitempty"`
	Seconds    float64 `json:"seconds,omitempty"`  // zero if it was not timed
	Returned   float64 `json:"returned,omitempty"` // seconds until the command returned, if sending went on
	Setup      string  `json:"setup"`              // hardware and versions
}

func (r result) total() int64 { return r.Up + r.Down }

// results are found by key.
type results map[string]result

func key(w *workload, s *system) string { return w.name + "/" + s.name }

func showBytes(n int64) string {
	switch {
	case n < 1000:
		return fmt.Sprintf("%d B", n)
	case n < 999_500:
		return digits(float64(n)/1e3) + " KB"
	}
	return digits(float64(n)/1e6) + " MB"
}

func showSeconds(s float64) string {
	switch {
	case s == 0:
		return "–"
	case s < 0.0995:
		return digits(s*1e3) + " ms"
	case s < 0.995:
		return fmt.Sprintf("%.2f s", s)
	}
	return digits(s) + " s"
}

// digits gives a number below ten one decimal, and others none.
func digits(x float64) string {
	if math.Round(x*10) < 100 {
		return strconv.FormatFloat(x, 'f', 1, 64)
	}
	return strconv.FormatFloat(x, 'f', 0, 64)
}
