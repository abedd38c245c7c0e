// Package known is what the server has said about its files, and which leases
// and delegations cover that. It asks the server for what it lacks, and knows
// nothing of changes that have not been sent.
//
// lease.go says when the knowledge can be trusted, lookup.go and list.go fetch
// it, and change.go takes in the answers to this client's own changes. relist.go
// catches up on many folders at once, pack.go bounds the memory, and disk.go
// keeps listings for later.
package known

import (
	"context"
	"sync"
	"time"
	"weak"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Server answers records. A *session.Session is one.
type Server interface {
	Call(ctx context.Context, lane lbfsproto.Lane, records ...record.Record) error
	// Lease returns how much longer the leases hold. It must not block.
	Lease() time.Duration
	// Revision returns that of the records which it takes. It must not block.
	Revision() int
	// IsOffline reports whether it is away, and what was last heard is to be trusted. It must not block.
	IsOffline() bool
}

// A Disk keeps what outlives the process. A *store.Store is one. It may be called under Cache.mu.
type Disk interface {
	// Listing returns a folder's entries as they were last saved, and which run of the server gave them.
	Listing(dir record.ID) (entries []record.Entry, run uint32, ok bool)
	SaveListing(dir record.ID, entries []record.Entry, run uint32)
	// Distrust is told of a file that was written without getting a new stamp.
	Distrust(record.Stamp)
}

// A Cache is what is known of one export. It is safe for concurrent use.
type Cache struct {
	Root *File

	server Server
	disk   Disk
	saving sync.Mutex // held while listings are saved; taken before mu

	// mu guards the fields below, and those of every File and folder. It is never
	// held while the server is asked. Exported methods take it, and the others
	// need it held unless they have a context.
	mu        sync.Mutex
	run       uint32 // of the server
	hasLeases bool   // a plain 9P server grants none
	leases    leases
	files     map[uint64]weak.Pointer[File] // by inode number; a File lives while a listing or a user has it
	packing   packing
	relisting relisting
	unsaved   map[*File]struct{} // folders whose listings the disk lacks
}

// New returns a cache that knows only what a server said in its greeting.
func New(server Server, disk Disk, hello record.HelloReply) *Cache {
	c := &Cache{server: server, disk: disk, leases: newLeases(), files: map[uint64]weak.Pointer[File]{}}
	c.packing = packing{unpacked: map[*File]struct{}{}, doubted: map[uint64]bool{}}
	c.unsaved = map[*File]struct{}{}
	c.relisting.calledBack = map[*File]struct{}{}
	c.Reset(hello)
	c.Root = c.newFile(&hello.Root)
	return c
}

// Reset says that a new session has begun, without the leases and delegations of the last.
func (c *Cache) Reset(hello record.HelloReply) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.leases.generation++
	c.leases.session++
	c.run = hello.Run
	c.hasLeases = hello.TermMS > 0
}

// Now returns the present point in the order of what the cache hears.
func (c *Cache) Now() Tick {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.leases.now()
}

// ask sends what build returns, and then calls apply unless that failed. Both
// run under c.mu. If f has moved, ask finds it and tries again.
func (f *File) ask(ctx context.Context, lane lbfsproto.Lane, build func() []record.Record, apply func(ticket)) error {
	c := f.cache
	return f.Wherever(ctx, func() error {
		c.mu.Lock()
		tk := c.leases.takeTicket()
		call := build()
		c.mu.Unlock()

		err := c.server.Call(ctx, lane, call...)

		c.mu.Lock()
		defer c.mu.Unlock()
		defer c.leases.returnTicket()
		if err == nil {
			apply(tk)
		}
		return err
	})
}
