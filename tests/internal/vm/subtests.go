//go:build linux

package vm

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/vm/agent"
)

const (
	testBinary = "guest.test"
	argsVar    = "LBFS_TEST_GUEST"
)

// Args returns the arguments of [Guest.Test], in the test that it runs. On the host it returns nil.
func Args() []string {
	if args, ok := os.LookupEnv(argsVar); ok {
		return strings.Split(args, "\n")
	}
	return nil
}

// Test runs the top-level test that t belongs to in the guest too, as uid, where
// it finds args in [Args]. The subtests that it has there become subtests of t.
func (g *Guest) Test(t *testing.T, uid int, args ...string) {
	t.Helper()
	top, _, _ := strings.Cut(t.Name(), "/")
	res := g.run(t, agent.Command{
		Args: []string{"/opt/" + testBinary, "-test.v", "-test.run=^" + top + "$", fmt.Sprint("-test.timeout=", commandLimit*9/10)},
		// With one P, Go would hand it to another thread at each system call that waits.
		Env: []string{"GOMAXPROCS=4", argsVar + "=" + strings.Join(args, "\n")},
		UID: uid,
	})
	outcomes := parse(res.Output, top+"/")
	passed := true
	for _, o := range outcomes {
		passed = t.Run(o.name, o.replay) && passed
	}
	if len(outcomes) == 0 || passed && res.Code != 0 {
		t.Errorf("in the guest: exit status %d\n%s", res.Code, res.Output)
	}
}

// An outcome is how a subtest went in the guest.
type outcome struct {
	name, verdict, took string
	log                 strings.Builder
}

var (
	logStart = regexp.MustCompile(`^=== (?:RUN|NAME|CONT) +(\S+)`)
	verdict  = regexp.MustCompile(`^ *--- (PASS|FAIL|SKIP): (\S+) \((.*)\)`)
)

// parse reads the output of -test.v for the tests whose names start with prefix.
func parse(output, prefix string) (outcomes []*outcome) {
	byName := map[string]*outcome{}
	find := func(name string) *outcome {
		if byName[name] == nil {
			rest, ok := strings.CutPrefix(name, prefix)
			if byName[name] = (&outcome{name: rest}); ok {
				outcomes = append(outcomes, byName[name])
			}
		}
		return byName[name]
	}
	current := new(outcome)
	for line := range strings.Lines(output) {
		if m := logStart.FindStringSubmatch(line); m != nil {
			current = find(m[1])
		} else if m := verdict.FindStringSubmatch(line); m != nil {
			find(m[2]).verdict, find(m[2]).took, current = m[1], m[3], new(outcome)
		} else {
			current.log.WriteString(line)
		}
	}
	return outcomes
}

func (o *outcome) replay(t *testing.T) {
	text := fmt.Sprintf("%s in the guest\n%s", o.took, &o.log)
	switch o.verdict {
	case "PASS":
		t.Log(text)
	case "SKIP":
		t.Skip(text)
	case "FAIL":
		t.Error(text)
	default:
		t.Errorf("the guest's test ended without a verdict\n%s", &o.log)
	}
}
