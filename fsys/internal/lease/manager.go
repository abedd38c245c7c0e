//go:build linux

package lease

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const maxNotices = 1 << 16

// A Notice says that something changed at Path, from the export's root.
type Notice struct {
	Path    string
	Created bool
}

// A Manager watches the export and keeps the leases on it.
type Manager struct {
	dir    string // holds a mark for each holder
	log    *slog.Logger
	notify func([]Notice)

	tasks     sync.WaitGroup
	stop      chan struct{}
	poke      chan struct{} // there are notices
	count     atomic.Int64  // of holders
	callbacks atomic.Int64
	answers   atomic.Int64           // grows whenever a holder may have sent what it kept back
	export    atomic.Pointer[Export] // nil until Follow
	mounts    mounts
	ledger    ledger
	marks     sync.Mutex               // orders changes to dir; taken before mu
	marked    map[record.ClientID]bool // the marks in dir, and whether each is a keeper's; guarded by marks
	notifying sync.Mutex               // held while notices are handed over; taken before mu

	mu         sync.Mutex // guards the rest
	closed     bool
	holders    map[record.ClientID]*Holder
	byIno      map[uint64]*watch
	inotify    inotify
	polling    polling
	notices    []Notice
	complaints map[string]bool

	keepers          map[*Holder]struct{}   // the holders that have opted in, or have a backlog
	delegations      map[uint64]*delegation // by folder
	uses             map[place][]*use
	sweepAt          int                 // this many uses
	locks            map[uint64][]*Visit // by file
	patience         time.Duration
	recalls, flushes int64
}

// New starts a manager whose state is in dir. notify hears of changes in
// watched folders; a change at "" may be any.
func New(dir string, log *slog.Logger, notify func([]Notice)) (*Manager, error) {
	m := &Manager{
		dir: dir, log: log, notify: notify, stop: make(chan struct{}), poke: make(chan struct{}, 1),
		holders: map[record.ClientID]*Holder{}, byIno: map[uint64]*watch{}, complaints: map[string]bool{},
		keepers: map[*Holder]struct{}{}, delegations: map[uint64]*delegation{}, uses: map[place][]*use{}, locks: map[uint64][]*Visit{},
		patience: patience, mounts: mounts{stop: -1}, ledger: ledger{files: map[record.ID]*given{}},
	}
	m.polling.watches = map[*watch]struct{}{}
	if m.inotify.open() {
		m.tasks.Go(m.read)
	}
	m.tasks.Go(m.deliver)
	if err := m.inherit(); err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// An Export is the tree that a manager follows.
type Export struct {
	Tree     *host.Tree
	ReadOnly bool
	Poll     time.Duration // within which the changes that inotify misses are found; zero grants no lease where it would
}

// Follow has the manager look out for the changes to an export that inotify misses.
func (m *Manager) Follow(e Export) error {
	m.export.Store(&e)
	if err := m.followMounts(e.Tree); err != nil {
		return err
	}
	if e.Poll > 0 {
		m.tasks.Go(func() { m.poll(&e) })
		m.tasks.Go(func() { m.every(e.Poll/checksOfLateness, m.giveBackLate) })
		m.tasks.Go(func() { m.every(idle/10, func() { m.giveBackIdle(time.Now().Add(-idle)) }) })
	}
	m.logWay(&e)
	return nil
}

func (m *Manager) logWay(e *Export) {
	fs, _ := e.Tree.Root.StatFS() // then it is not known to be shared
	switch name := shared[fs.Type]; {
	case name == "" && m.inotify.unavailable == nil:
		m.log.Info("watching for changes with inotify")
	case e.Poll > 0 && !generated[fs.Type]:
		m.log.Info("polling for changes that inotify cannot see", "within", e.Poll, "file_system", name)
	}
}

// every calls job under m.mu at that interval, until Close.
func (m *Manager) every(interval time.Duration, job func()) {
	tick := time.NewTicker(max(interval, time.Millisecond))
	defer tick.Stop()
	for {
		select {
		case <-m.stop:
			return
		case <-tick.C:
		}
		m.mu.Lock()
		job()
		m.mu.Unlock()
	}
}

// Close stops watching. The holders' marks stay, for the next server.
func (m *Manager) Close() {
	m.mu.Lock()
	m.closed = true
	for _, h := range m.holders {
		h.end()
	}
	m.inotify.disown()
	m.mu.Unlock()
	close(m.stop)
	if m.inotify.file != nil {
		m.inotify.file.Close()
	}
	m.mounts.interrupt()
	m.tasks.Wait()
	host.FD(m.mounts.stop).Close()
}

// Stats returns the numbers of holders, of inotify's watches and of events sent.
func (m *Manager) Stats() (holders, watches, callbacks int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return int64(len(m.holders)), int64(len(m.inotify.byWD)), m.callbacks.Load()
}

// Holders returns how many there are.
func (m *Manager) Holders() int { return int(m.count.Load()) }

func (m *Manager) deliver() {
	for {
		select {
		case <-m.poke:
			m.Flush()
		case <-m.stop:
			return
		}
	}
}

// Flush hands over the notices of all changes so far.
func (m *Manager) Flush() {
	m.notifying.Lock()
	defer m.notifying.Unlock()
	m.mu.Lock()
	m.drain()
	notices := m.notices
	m.notices = nil
	m.mu.Unlock()
	if len(notices) == 0 {
		return
	}
	m.notify(notices)
	if e := m.export.Load(); e != nil && !m.ledger.isEmpty() {
		for _, n := range notices {
			m.recheck(e, n.Path)
		}
	}
}

// callBackAll is for when anything may have changed. The caller holds m.mu.
func (m *Manager) callBackAll() {
	for _, h := range m.holders {
		h.dropHolds()
		h.send(record.Event{Kind: record.EventAll})
	}
}

func (m *Manager) notice(n Notice) {
	switch count := len(m.notices); {
	case count > 0 && m.notices[count-1] == n:
	case count >= maxNotices:
		m.notices = []Notice{{}}
	default:
		m.notices = append(m.notices, n)
	}
	select {
	case m.poke <- struct{}{}:
	default:
	}
}
