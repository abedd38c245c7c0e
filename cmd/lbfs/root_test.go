package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func executeArgs(args ...string) (stdout, stderr string, code exitCode) {
	var out, errs bytes.Buffer
	root := newRoot()
	root.SetOut(&out)
	root.SetErr(&errs)
	root.SetArgs(args)
	code = execute(root)
	return out.String(), errs.String(), code
}

func TestWrongCommandLineIsOneLineAndExitCodeTwo(t *testing.T) {
	for line, want := range map[string]string{
		"versio":                 "version",
		"version --nope":         "--nope",
		"man":                    "usage: lbfs man DIR",
		"version --timeout soon": "like 30s",
		"version --compress rar": "zstd",
	} {
		_, stderr, code := executeArgs(strings.Fields(line)...)
		if code != exitUsage || strings.Count(stderr, "\n") != 1 || !strings.Contains(stderr, want) {
			t.Errorf("lbfs %s: exit %d, %q; want %q", line, code, stderr, want)
		}
	}
}

func TestReportKeepsTheCodeAndTamesTheText(t *testing.T) {
	var out bytes.Buffer
	code := report(&out, fmt.Errorf("a\x1b[2J: %w", withExit(exitBusy, errors.New("b\nc"))))
	if want := "lbfs: a\\x1b[2J: b; c\n"; code != exitBusy || out.String() != want {
		t.Errorf("got %d, %q; want %q", code, &out, want)
	}
}

func TestKeygenTwicePrintsTheSameKey(t *testing.T) {
	t.Setenv("LBFS_KEY", filepath.Join(t.TempDir(), "new", "key"))
	first, _, code := executeArgs("keygen")
	if again, _, _ := executeArgs("keygen"); code != exitOK || again != first || !strings.HasPrefix(first, "ed25519:") {
		t.Errorf("exit %d, %q, then %q", code, first, again)
	}
}

func TestEveryVerbHasAManPage(t *testing.T) {
	dir := t.TempDir()
	if _, stderr, code := executeArgs("man", dir); code != exitOK {
		t.Fatal(stderr)
	}
	for _, verb := range newRoot().Commands() {
		if _, err := os.Stat(filepath.Join(dir, "lbfs-"+verb.Name()+".1")); (err == nil) == verb.Hidden {
			t.Errorf("%s, hidden %v: %v", verb.Name(), verb.Hidden, err)
		}
	}
	if page, _ := os.ReadFile(filepath.Join(dir, "lbfs.1")); !bytes.Contains(page, []byte("130   interrupted")) {
		t.Errorf("the exit codes are missing from:\n%s", page)
	}
}

func TestCacheFolderIsOnePerExport(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	exportOf := map[string]int{}
	for export, spellings := range [][][2]string{
		{{"box", ""}, {"box:564", "/"}, {"tcp!box!564", "."}},
		{{"box", "a"}, {"box", "/a/"}},
		{{"box:/a", ""}, {"box:/a/", ""}},
		{{"box:a", ""}},
		{{"me@box:/a", ""}},
		{{"./sock", ""}, {"unix!sock", ""}},
	} {
		for i, s := range spellings {
			dir, err := defaultCacheDir(s[0], s[1])
			if owner, known := exportOf[dir]; err != nil || known != (i > 0) || known && owner != export {
				t.Errorf("%q has the folder %s, %v", s, dir, err)
			}
			exportOf[dir] = export
		}
	}
}

func TestMetricsAreCountersOrGaugesByName(t *testing.T) {
	var log bytes.Buffer
	stop, err := (&metricsFlag{"127.0.0.1:0"}).start(slog.New(slog.NewTextHandler(&log, nil)),
		func() map[string]int64 { return map[string]int64{"saves_total": 3, "files": 5} })
	if err != nil {
		t.Fatal(err)
	}
	defer stop()
	reply, err := http.Get("http://" + regexp.MustCompile(`127\S+`).FindString(log.String()) + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	body, _ := io.ReadAll(reply.Body)
	for _, want := range []string{"lbfs_saves_total counter\nlbfs_saves_total 3\n", "lbfs_files gauge\nlbfs_files 5\n"} {
		if !strings.Contains(string(body), want) {
			t.Errorf("%q is missing from:\n%s", want, body)
		}
	}
}
