package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
)

// A plainLog words a client's log like the other messages of a command that someone is watching.
type plainLog struct {
	w     io.Writer
	attrs string
}

func (plainLog) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }
func (l plainLog) WithGroup(string) slog.Handler                  { return l }

func (l plainLog) WithAttrs(attrs []slog.Attr) slog.Handler {
	for _, a := range attrs {
		l.attrs += fmt.Sprintf(" (%v)", a.Value)
	}
	return l
}

func (l plainLog) Handle(_ context.Context, r slog.Record) error {
	line := r.Message + l.attrs
	r.Attrs(func(a slog.Attr) bool {
		line += fmt.Sprintf(" (%v)", a.Value)
		return true
	})
	_, err := fmt.Fprintln(l.w, "lbfs:", oneLine(line))
	return err
}
