// Package show words files, sizes and transfers for people and for programs.
package show

import (
	"encoding/json"
	"fmt"
	"io"
	"os"

	"github.com/dustin/go-humanize"
	"golang.org/x/term"

	"github.com/lbfs9p/lbfs/cli9p/shell"
)

// IsTerminal reports whether w is a terminal.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// Namer returns the function that readies names for w. Only a terminal gets them escaped.
func Namer(w io.Writer) func(string) string {
	if IsTerminal(w) {
		return shell.Escape
	}
	return func(name string) string { return name }
}

// JSON writes v on one line.
func JSON(w io.Writer, v any) error {
	e := json.NewEncoder(w)
	e.SetEscapeHTML(false)
	return e.Encode(v)
}

// Size is n in units of 1000.
func Size(n int64) string {
	if n < 1000 {
		return fmt.Sprintf("%d B", n)
	}
	value, prefix := humanize.ComputeSI(float64(n))
	return fmt.Sprintf("%.1f %sB", value, prefix)
}

// Count is n with a noun that takes an s.
func Count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

// Saving compares the bytes of some files with those that crossed the link for them.
func Saving(moved, wire int64) string {
	switch ratio := float64(moved) / float64(max(1, wire)); {
	case ratio < 1.05:
		return "nothing saved"
	case ratio < 10:
		return fmt.Sprintf("%.1fx less", ratio)
	default:
		return humanize.Comma(int64(ratio)) + "x less"
	}
}
