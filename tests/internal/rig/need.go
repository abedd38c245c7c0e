package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
)

// What a test can need, besides programs.
const (
	Root = "root"
	FUSE = "FUSE"
)

// Need skips the test unless it has each of these: Root, FUSE or a program's name.
func Need(t T, needs ...string) {
	t.Helper()
	for _, need := range needs {
		if err := lack(need); err != nil {
			Skip(t, "needs %s: %v", need, err)
		}
	}
}

// Have reports whether Need would go on.
func Have(need string) bool { return lack(need) == nil }

// Skip skips for want of something, or fails if $LBFS_TEST_STRICT is set.
func Skip(t T, format string, args ...any) {
	t.Helper()
	reason := fmt.Sprintf(format, args...)
	if os.Getenv("LBFS_TEST_STRICT") != "" {
		t.Fatalf("%s (and $LBFS_TEST_STRICT forbids skipping)", reason)
	}
	t.Skipf("%s", reason)
}

func lack(need string) error {
	switch need {
	case Root:
		if os.Geteuid() != 0 {
			return errors.New("this is another user")
		}
		return nil
	case FUSE:
		dev, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
		if err != nil {
			return err
		}
		dev.Close()
		return lack("fusermount3")
	}
	_, err := lookPath(need)
	return err
}

// lookPath also finds daemons, which are not in an ordinary user's PATH.
func lookPath(program string) (string, error) {
	for _, dir := range []string{"", "/usr/sbin/", "/sbin/"} {
		if path, err := exec.LookPath(dir + program); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not installed", program)
}
