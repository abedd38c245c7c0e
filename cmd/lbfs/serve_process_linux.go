package main

import (
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"runtime/metrics"
	"syscall"
	"time"
)

// tuneProcess readies the process to serve for long.
func tuneProcess(log *slog.Logger) {
	// Every fid holds a descriptor. Go has raised the soft limit to the hard
	// one; root may be able to raise that too.
	const wantFiles, fewFiles = 1 << 20, 1 << 14
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil && files.Max < wantFiles {
		err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: wantFiles, Max: wantFiles})
		if err != nil && files.Max < fewFiles {
			log.Warn("a kernel mount may need more open files; raise `ulimit -Hn`", "limit", files.Max)
		}
	}

	// Most of the heap is buffers without pointers, which are cheap to collect.
	// A memory limit would instead make a server with many clients thrash.
	if os.Getenv("GOGC") == "" {
		go paceCollector()
	}

	// The server outlives whatever was reading its log.
	signal.Ignore(syscall.SIGPIPE)
}

// paceCollector lets the heap grow by half between collections, and a large one by a quarter.
func paceCollector() {
	const headroom = 48 << 20 // bytes, between those
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for percent := 0; ; time.Sleep(time.Second) {
		metrics.Read(live)
		if now := int(min(max(100*headroom/(live[0].Value.Uint64()+1), 25), 50)); now != percent {
			percent = now
			debug.SetGCPercent(percent)
		}
	}
}
