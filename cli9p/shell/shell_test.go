package shell

import (
	"errors"
	"testing"
)

func TestExitWithACodeIsNotTakenForSuccess(t *testing.T) {
	for line, succeeds := range map[string]bool{"exit": true, "exit 0": true, "exit 3": false} {
		if err := new(Shell).run(t.Context(), line, nil); err == nil || errors.Is(err, errExit) != succeeds {
			t.Errorf("%s: %v", line, err)
		}
	}
}
