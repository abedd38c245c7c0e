//go:build linux

package calls

import "github.com/lbfs9p/lbfs/lbfsproto/record"

// An admission is a record's right to the folders that it is about.
type admission struct{}

// admit waits until no other client has a delegation on what r is about. None
// is granted until leave is called. The caller must hold no worker and no lock.
func (c *call) admit(record.Record) (leave func(), err error) {
	c.admission = admission{}
	return func() {}, nil
}

// delegate grants no folder, which the wire allows.
func (*call) delegate(*record.Delegate) error { return nil }

func (*session) release(*record.Release) {}
