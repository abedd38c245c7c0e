//go:build linux

package fsys

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys/internal/calls"
	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/fsys/internal/locks"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// ErrBusy means that another server is using the state folder.
var ErrBusy = state.ErrBusy

// Options say how a directory is exported.
type Options struct {
	State        string // the folder for the index, the journal, uploads, the trash and conflicts
	ReadOnly     bool
	AllowSpecial bool  // clients may make device nodes and setuid files
	OnDemand     bool  // the directory is read for chunks only in proportion to what clients upload
	TrashSize    int64 // zero means 1 GiB, and less than zero no trash
	TempSize     int64 // the space for uploads in progress; zero means 256 GiB
	// Poll is how soon a change is found that inotify does not report, as on NFS or
	// past the server's share of watches. With zero, such folders get no leases.
	Poll time.Duration

	Logger   *slog.Logger
	Counters func() map[string]int64 // more figures for the stats file

	// Makeshift, unless empty, says why State is only a stand-in that will not
	// last. Changes are then refused with these words, and so are clients that
	// cache, which would give up on the changes that they have yet to send.
	Makeshift string
}

// An Export is a directory that is being served.
type Export struct {
	core     *core.Core
	calls    *calls.Server
	counters func() map[string]int64

	mu    sync.Mutex
	peers map[uint64]*peer // by connection; guarded by mu
}

// A peer is what the attaches of one connection share.
type peer struct {
	visitor  *lease.Client
	locks    locks.Set
	quota    core.Quota
	writers  writers
	unread   atomic.Int64 // bytes of answers in its ctl files
	attaches int          // guarded by Export.mu
}

// An attach is what the fids that stem from one Tattach share.
type attach struct {
	*core.Scope
	export *Export
	peer   *peer
	conn   uint64
	refs   atomic.Int64
	onEnd  func() // or nil
}

// Open exports dir. It undoes any commit that a crash interrupted, and then
// indexes in the background, logging "index ready" after its first scan.
func Open(dir string, o Options) (*Export, error) {
	if o.State == "" {
		return nil, errors.New("no state folder was given")
	}
	c, err := core.Open(core.Config{
		Dir: dir, State: o.State, ReadOnly: o.ReadOnly || o.Makeshift != "", Makeshift: o.Makeshift,
		Special: o.AllowSpecial, OnDemand: o.OnDemand,
		TrashSize: max(0, cmp.Or(o.TrashSize, 1<<30)), TempSize: cmp.Or(o.TempSize, 256<<30),
		Log: cmp.Or(o.Logger, slog.New(slog.DiscardHandler)),
	})
	if err != nil {
		return nil, err
	}
	if err := c.Leases.Follow(lease.Export{Tree: c.Tree, ReadOnly: c.ReadOnly, Poll: o.Poll}); err != nil {
		c.Close()
		return nil, err
	}
	return &Export{core: c, calls: calls.NewServer(c), counters: o.Counters, peers: map[uint64]*peer{}}, nil
}

// Close stops the export. No request may be running.
func (e *Export) Close() error {
	e.calls.Close()
	e.core.Close()
	return nil
}

// AwaitsClients reports whether some client has a session that it could take up on a new connection.
func (e *Export) AwaitsClients() bool { return e.calls.HasLastingSessions() }

// Attach returns the export's root.
func (e *Export) Attach() (p9.File, error) {
	return e.AttachTo(context.Background(), srv.Peer{UID: p9.NoUID, Hangup: func() {}})
}

// AttachTo returns the root that a client has asked for, within its grant.
func (e *Export) AttachTo(ctx context.Context, p srv.Peer) (p9.File, error) {
	aname, synthetic := strings.CutPrefix(p.Aname+"/", record.Aname+"/")
	scope, err := e.confine(ctx, p, aname, synthetic)
	if err != nil {
		return nil, err
	}
	a := &attach{Scope: scope, export: e, conn: p.Conn, peer: e.join(p.Conn)}
	if err := a.Take(&a.peer.quota); err != nil {
		a.end()
		return nil, err
	}
	defer a.share().release()
	if synthetic {
		return newConnDir(a, p.Hangup), nil
	}
	fd, err := scope.Root.Dup()
	if err != nil {
		return nil, err
	}
	f, _, err := a.adopt(fd)
	return orNil(f, err)
}

// orNil keeps a nil pointer out of an interface.
func orNil(f *file, err error) (p9.File, error) {
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (e *Export) join(conn uint64) *peer {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.peers[conn] == nil {
		e.peers[conn] = &peer{visitor: e.core.Leases.NewClient(record.ClientID{})}
	}
	e.peers[conn].attaches++
	return e.peers[conn]
}

func (a *attach) share() *attach {
	a.refs.Add(1)
	return a
}

func (a *attach) release() {
	if a.refs.Add(-1) == 0 {
		if a.onEnd != nil {
			a.onEnd()
		}
		a.Give(&a.peer.quota)
		a.end()
	}
}

func (a *attach) end() {
	a.Close()
	a.export.mu.Lock()
	defer a.export.mu.Unlock()
	a.peer.attaches--
	if a.peer.attaches == 0 {
		a.peer.visitor.SetConnected(false)
		delete(a.export.peers, a.conn)
	}
}

// Stats returns figures by name. Names that end in _total only grow.
func (e *Export) Stats() map[string]int64 {
	c, n := e.core, &e.calls.Counters
	stats := map[string]int64{
		"commits_total": n.Commits.Load(), "conflicts_total": n.Conflicts.Load(),
		"upload_reused_bytes_total": n.Reused.Load(), "upload_literal_bytes_total": n.Received.Load(),
		"download_literal_bytes_total": n.Sent.Load(),
		"indexed_files_total":          c.Indexer.Files.Load(), "indexed_bytes_total": c.Indexer.Bytes.Load(),
		"index_ready": 0, "open_files": c.Opened.Load(), "temp_bytes": c.Temps.Space(),
	}
	if c.Indexer.Ready.Load() {
		stats["index_ready"] = 1
	}
	stats["lease_holders"], stats["watches"], stats["callbacks_total"] = c.Leases.Stats()
	stats["delegations"], stats["recalls_total"], stats["flushes_total"] = c.Leases.DelegationStats()
	stats["polled_folders"], stats["polled_files_total"] = c.Leases.PollStats()
	stats["trash_files"], stats["trash_bytes"] = c.Trash.Stats()
	return stats
}

func (e *Export) allStats() map[string]int64 {
	stats := e.Stats()
	if e.counters != nil {
		maps.Copy(stats, e.counters())
	}
	return stats
}
