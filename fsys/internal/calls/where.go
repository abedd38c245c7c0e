//go:build linux

package calls

import (
	"os"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func (c *Conn) where(r *record.Where) (err error) {
	if !c.OnDemand {
		return &record.Error{Errno: linux.EPERM, Text: "only a server that ssh has started tells where its folder is"}
	}
	r.Reply, err = os.Readlink(c.Root.Proc())
	return err
}
