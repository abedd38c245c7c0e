//go:build linux

package fsys_test

import (
	"errors"
	"log/slog"
	"os"
	"testing"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func TestDiscardSparesWhatCannotBeMadeAgain(t *testing.T) {
	write := func(name string) func(state, dir string) error {
		return func(state, _ string) error { return os.WriteFile(state+"/"+name, nil, 0o600) }
	}
	for name, leave := range map[string]func(state, dir string) error{
		"nothing":    nil,
		"a conflict": write("conflicts/x.path"),
		"old bytes":  write("journal/1.old"),
		"a holder":   write("holders/x"),
		"an upload":  write("temp/x"),
		"an overflow": func(state, dir string) error {
			name, err := os.ReadFile(state + "/overflow")
			return errors.Join(err, os.Mkdir(dir+"/"+string(name), 0o700))
		},
		"an outcome": func(state, _ string) error {
			log, err := once.Open(state+"/once", slog.Default())
			if err == nil {
				log.Settle(once.Key{Client: record.ClientID{1}, Seq: 1}, once.Outcome{Phase: once.Done})
				log.Close()
			}
			return err
		},
	} {
		state, dir := t.TempDir()+"/state", t.TempDir()
		exists := func(part string) bool {
			_, err := os.Stat(state + part)
			return err == nil
		}
		export, err := fsys.Open(dir, fsys.Options{State: state})
		if err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(fsys.Discard(state, dir), export.Close()); err != nil || !exists("/index") {
			t.Fatalf("a folder in use was touched: %v", err)
		}
		if leave != nil {
			err = leave(state, dir)
		}
		if err := errors.Join(err, fsys.Discard(state, dir)); err != nil || exists("") != (leave != nil) || exists("/trash") {
			t.Errorf("with %s: %v; the folder is there: %v, and its trash: %v", name, err, exists(""), exists("/trash"))
		}
	}
}
