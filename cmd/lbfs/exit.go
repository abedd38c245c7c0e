package main

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
)

type exitCode int

const (
	exitOK          exitCode = 0
	exitFailed      exitCode = 1
	exitUsage       exitCode = 2
	exitUnreachable exitCode = 3
	exitBusy        exitCode = 4
	exitInterrupted exitCode = 130
)

const exitHelp = `Exit codes:
  0     success
  1     the operation failed
  2     the command line is wrong
  3     the server could not be reached, or refused the connection
  4     another process holds the state folder, cache folder, address or mount point
  130   interrupted`

// errReported ends a verb that has printed its own errors, with exitFailed.
var errReported = errors.New("errors were reported")

type exitError struct {
	error
	code exitCode
}

func (e exitError) Unwrap() error { return e.error }

// withExit chooses the exit code for an error that is not nil.
func withExit(code exitCode, err error) error { return exitError{err, code} }

func usageErrorf(format string, args ...any) error {
	return withExit(exitUsage, fmt.Errorf(format, args...))
}

// dialError is what a failure to connect looks like from outside cli9p.
type dialError interface {
	error
	Permanent() bool
}

// report prints err on one line, and returns its exit code.
func report(w io.Writer, err error) exitCode {
	if err == nil {
		return exitOK
	}
	if !errors.Is(err, errReported) {
		fmt.Fprintf(w, "lbfs: %s\n", oneLine(err.Error()))
	}
	if exit, ok := errors.AsType[exitError](err); ok {
		return exit.code
	}
	if _, ok := errors.AsType[dialError](err); ok {
		return exitUnreachable
	}
	return exitFailed
}

// oneLine joins lines, and escapes what a terminal would act on.
func oneLine(s string) string {
	var line strings.Builder
	for _, r := range strings.TrimSpace(s) {
		if r == '\n' {
			line.WriteString("; ")
		} else {
			line.WriteString(escapeControl(r))
		}
	}
	return line.String()
}

func escapeControl(r rune) string {
	if unicode.IsControl(r) {
		return strings.Trim(strconv.QuoteRune(r), "'")
	}
	return string(r)
}
