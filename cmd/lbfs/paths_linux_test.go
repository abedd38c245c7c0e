package main

import "testing"

// A release that chose other names would leave behind the unsent saves,
// journals and conflicts of the one before.
func TestDefaultFoldersKeepTheirNames(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", "/c")
	t.Setenv("XDG_STATE_HOME", "/s")
	for export, want := range map[[2]string]string{
		{"box", ""}:                           "/c/lbfs/box-62efa18c79d0bac7",
		{"tcp!::1!5640", "a"}:                 "/c/lbfs/1-431b46457ce1f43d",
		{"tls!box!5640", ""}:                  "/c/lbfs/box-9aced73cd9a3e7c9",
		{"tls!box!5640,tls!standby!5640", ""}: "/c/lbfs/box-9aced73cd9a3e7c9",
		{"me@box:/srv/work", ""}:              "/c/lbfs/box-f30f4fc473c457c0",
		{"box:work", "a/b"}:                   "/c/lbfs/box-7fee6fe65d0fdd79",
		{"unix!/run/9p", ""}:                  "/c/lbfs/9p-110e97db2ef55896",
		{"vsock!2!564", ""}:                   "/c/lbfs/export-b68003f03494a656",
	} {
		if got, err := defaultCacheDir(export[0], export[1]); got != want {
			t.Errorf("the cache of %q is %s (%v), want %s", export, got, err, want)
		}
	}
	if got, err := defaultStateDir("/srv/my work"); got != "/s/lbfs/my-work-8bcf2e8bb9e481b4" {
		t.Errorf("the state folder is %s (%v)", got, err)
	}
}

func TestMountRefusesASecondServer(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	if _, stderr, code := executeArgs("-a", "./one", "mount", "./other", t.TempDir()); code != exitUsage {
		t.Errorf("exit %d, %q", code, stderr)
	}
}
