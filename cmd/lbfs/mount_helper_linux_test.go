package main

import (
	"os"
	"os/user"
	"testing"
)

func TestMountHelperReplacesAHomeThatCannotBeEntered(t *testing.T) {
	account, err := user.Current()
	if err != nil {
		t.Skip(err)
	}
	own := t.TempDir()
	for home, want := range map[string]string{own: own, "": account.HomeDir, own + "/absent": account.HomeDir} {
		t.Setenv("HOME", home)
		if _, err := mountHelperArgs([]string{"lbfs#host:dir", "mnt"}); err != nil || os.Getenv("HOME") != want {
			t.Errorf("%q became %q, %v; want %q", home, os.Getenv("HOME"), err, want)
		}
	}
}
