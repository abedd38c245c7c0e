//go:build linux

package mount

import (
	"os"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A logWriter writes a log, and waits after each line until tail has shown it.
type logWriter struct {
	t    *testing.T
	path string
	tail *rig.Process
	want string
}

func (w *logWriter) say(f *os.File, line string) {
	w.t.Helper()
	write(w.t, f, line+"\n")
	w.await(line)
}

// save says a line in a file that is opened for it, and closed.
func (w *logWriter) save(flags int, line string) {
	w.t.Helper()
	f := open(w.t, w.path, os.O_WRONLY|flags)
	write(w.t, f, line+"\n")
	must(w.t, f.Close())
	w.await(line)
}

func (w *logWriter) await(line string) {
	w.t.Helper()
	w.want += line + "\n"
	w.tail.WaitLog(line + "\n")
}

// tail notices a truncation only by the size, so each first line is longer than all that follows.
var longLine = strings.Repeat("long ", 40)

var waysToLog = map[string]func(t *testing.T, w *logWriter){
	"through a redirection": func(t *testing.T, w *logWriter) {
		f := open(t, w.path, os.O_WRONLY|os.O_TRUNC)
		w.say(f, "one")
		w.say(f, "two")
		must(t, f.Close())
		w.save(os.O_APPEND, "three")
	},
	"run again": func(t *testing.T, w *logWriter) {
		w.save(os.O_TRUNC, longLine)
		w.save(os.O_TRUNC, "one")
		w.save(os.O_APPEND, "two")
	},
	"run again and kept open": func(t *testing.T, w *logWriter) {
		w.save(os.O_TRUNC, longLine)
		f := open(t, w.path, os.O_WRONLY|os.O_TRUNC)
		write(t, f, "one\n")
		must(t, f.Sync()) // until then, the old log stays
		w.await("one")
		w.say(f, "two")
	},
	"truncated by its writer": func(t *testing.T, w *logWriter) {
		f := open(t, w.path, os.O_WRONLY|os.O_APPEND)
		w.say(f, longLine)
		must(t, f.Truncate(0))
		w.say(f, "one")
		w.say(f, "two")
	},
	"truncated by name": func(t *testing.T, w *logWriter) {
		f := open(t, w.path, os.O_WRONLY|os.O_APPEND)
		w.say(f, longLine)
		must(t, os.Truncate(w.path, 0))
		w.say(f, "one")
		w.say(f, "two")
	},
	"rotated": func(t *testing.T, w *logWriter) {
		w.save(os.O_APPEND, "one")
		must(t, os.Rename(w.path, w.path+".1"))
		w.save(os.O_CREATE, "two")
		w.save(os.O_APPEND, "three")
	},
}

func TestTailFollowsALogThatAnotherClientWrites(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for name, writeLog := range waysToLog {
			t.Run(name, func(t *testing.T) {
				s := newSite(t)
				writer, reader := s.mount(), s.mount()
				writer.link.SetShape(rig.Home)
				reader.link.SetShape(rig.Home)
				for _, follow := range []string{"-F", "-f"} {
					if follow == "-f" && name == "rotated" {
						continue
					}
					file := "log" + follow
					rig.WriteFile(t, writer.at(file), "")
					tail := s.Start("sh", "-c", `exec tail -v -s 0.1 "$0" "$1" 2>/dev/null`, follow, reader.at(file))
					tail.WaitLog("<==\n")
					w := &logWriter{t: t, path: writer.at(file), tail: tail, want: tail.Log()}
					writeLog(t, w)
					if got := tail.Log(); got != w.want {
						t.Errorf("tail %s printed %q, want %q", follow, got, w.want)
					}
				}
			})
		}
	})
}
