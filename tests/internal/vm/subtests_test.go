//go:build linux

package vm

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestEachSubtestOfTheGuestKeepsItsVerdictAndLog(t *testing.T) {
	var got []string
	for _, o := range parse(`=== RUN   TestTop
=== RUN   TestTop/Good
=== RUN   TestTop/Bad
    file_test.go:1: wrong
=== NAME  TestTop
    file_test.go:2: the parent's
=== RUN   TestTop/Cut
panic: boom
--- FAIL: TestTop (3.00s)
    --- PASS: TestTop/Good (1.00s)
    --- FAIL: TestTop/Bad (2.00s)
FAIL
`, "TestTop/") {
		got = append(got, fmt.Sprintf("%s|%s|%s|%s", o.name, o.verdict, o.took, strings.TrimSpace(o.log.String())))
	}
	if want := []string{"Good|PASS|1.00s|", "Bad|FAIL|2.00s|file_test.go:1: wrong", "Cut|||panic: boom"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
