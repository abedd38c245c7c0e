//go:build linux

package journal

import (
	"errors"
	"io/fs"
	"os"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Without O_TMPFILE, making a file and filling it are two plans. A crash in either must leave neither step made.
func TestFileThatWasNeverFilledIsTakenBack(t *testing.T) {
	data := []byte("contents")
	for _, crashIn := range []string{"make", "write"} {
		s, end := setUp(t, t.TempDir(), nil, Content{Size: 8, Extents: []record.Range{{Len: 8}}}, data, false)
		root, err := s.Tree.Stat(s.Tree.Root)
		must(t, err)
		s.Root = root.ID
		s.plan = &Plan{Count: 2, Files: []File{{ID: root.ID}, {Type: p9.ModeRegular, Named: true}}}
		if crashIn == "make" {
			s.plan.Names = []Name{{Dir: 1, Name: []byte("f")}}
			_, err = s.plan.Add(Step{Kind: record.StepMake, File: 2, Bare: true}, nil)
		} else {
			s.plan.First, s.plan.Fills = 1, true
			s.plan.Files[1] = File{ID: s.Old.ID, Path: []byte("f"), MTime: s.Old.MTime, Named: true}
			_, err = s.plan.Add(Step{Kind: record.StepWrite, File: 2}, s.Change)
		}
		must(t, err)
		s.begin(t, true)
		must(t, s.Recover(nil))

		reply := s.reply(t)
		if len(reply.Outcomes) != 2 || reply.Outcomes[0].Errno != linux.ECANCELED || !reply.Files[0].Gone {
			t.Errorf("after a crash in the %s, the reply is %+v", crashIn, reply)
		}
		if _, err := os.Lstat(s.dir + "/f"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("after a crash in the %s, the file is there (%v)", crashIn, err)
		}
		end()
	}
}
