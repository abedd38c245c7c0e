package known

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A silentServer has granted leases, and answers nothing more.
type silentServer struct{}

func (silentServer) Call(context.Context, lbfsproto.Lane, ...record.Record) error {
	return linux.EHOSTDOWN
}
func (silentServer) Revision() int        { return 2 }
func (silentServer) IsOffline() bool      { return false }
func (silentServer) Lease() time.Duration { return time.Second }

var rootAttr = record.Attr{ID: record.ID{Ino: 1}, Mode: p9.ModeDirectory, Leased: true}

func emptyCache() *Cache {
	return New(silentServer{}, nil, record.HelloReply{Root: rootAttr, TermMS: 1000})
}

func listingOf(names ...string) (listing []record.Entry) {
	for i, name := range names {
		listing = append(listing, record.Entry{Name: name, Attr: record.Attr{ID: record.ID{Ino: uint64(2 + i)}, Mode: p9.ModeRegular, Leased: true}})
	}
	return listing
}

func TestAListingSaysNothingOfNamesThatWereCalledBackOnItsWay(t *testing.T) {
	c := emptyCache()
	tk := c.leases.takeTicket()
	c.Revoke([]record.Event{{Kind: record.EventEntry, Ino: 1, Name: "changed"}, {Kind: record.EventEntry, Ino: 1, Name: "made"}})
	c.Root.fill(tk, &rootAttr, listingOf("changed", "same"))
	for name, want := range map[string]bool{"changed": false, "made": false, "same": true, "absent": true} {
		if _, trusted := c.Root.Entry(name); trusted != want {
			t.Errorf("%s is trusted: %v", name, trusted)
		}
	}
}

func TestANewLeaseOnALargeFolderTouchesNoEntry(t *testing.T) {
	c := emptyCache()
	d := c.Root.folder
	d.loose = map[string]entry{}
	for i := range 5000 {
		d.loose[strconv.Itoa(i)] = entry{}
	}
	c.Root.renew(c.leases.takeTicket(), &rootAttr)
	c.distrust(key{1, "changed"})
	if d.leased != c.leases.generation || len(d.stale) != 1 {
		t.Errorf("after one change the lease is %d, with %d names stale", d.leased, len(d.stale))
	}
}
