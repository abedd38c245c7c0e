//go:build linux

package replay

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// oldText is what the server's file f holds when a test begins.
const oldText = "old text"

// A bench is a log, and a server in this process. It is the log's Owner. Nothing
// is sent before send is called, so a test decides what the changes find.
type bench struct {
	*testing.T
	export, state string
	store         *store.Store
	session       *session.Session
	log           *changelog.Log
	f             *changelog.File

	// These are set before send.
	baseReplaced bool                    // Version cannot have oldText
	departing    func(*changelog.Flight) // or nil

	mu          sync.Mutex  // guards the rest
	drafts      draft.Stack // all that lie over oldText
	answersLost int         // of those to come
	errs        []error     // that verdicts have had
}

func (b *bench) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func newBench(t *testing.T) *bench {
	b := &bench{T: t, export: t.TempDir(), state: t.TempDir()}
	b.put("f", oldText)
	export, err := fsys.Open(b.export, fsys.Options{State: b.state})
	b.must(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	b.must(err)
	server := srv.New(export, srv.Options{})
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() {
		_ = server.Shutdown(t.Context()) // which has ended, so it does not wait
		export.Close()
	})

	dir := t.TempDir()
	logger := slog.New(slog.DiscardHandler)
	b.store, err = store.Open(dir, 1<<30, logger)
	b.must(err)
	t.Cleanup(func() { b.store.Close() })
	b.session, err = session.Open(t.Context(), session.Config{Addr: listener.Addr().String(), Identity: b.store.Identity})
	b.must(err)
	t.Cleanup(b.session.Close)
	b.log = changelog.Open(changelog.Config{
		Dir: dir, Export: b.session.Info().Root.ID, Client: b.store.Identity.ID(), Disk: b.store, Logger: logger, Forget: b.session.Settle,
	})
	t.Cleanup(func() { b.must(b.log.Close()) })
	b.f = b.lookup("f")
	return b
}

func (b *bench) Departing(f *changelog.Flight) func(*Outcome) {
	if b.departing != nil {
		b.departing(f)
	}
	return func(o *Outcome) {
		b.mu.Lock()
		defer b.mu.Unlock()
		switch {
		case o == nil:
		case b.answersLost > 0:
			b.answersLost--
			b.log.Doubt(f, session.ErrAway)
		default:
			for _, v := range o.Verdicts {
				if v.Err != nil {
					b.errs = append(b.errs, v.Err)
				}
			}
			_, answer := b.log.Land(f, o.Verdicts, o.Reports())
			answer()
		}
	}
}

func (b *bench) Resembles(*changelog.File) []record.Stamp { return nil }

func (b *bench) CanRemake(*changelog.File) bool { return false }

func (b *bench) WasWritten(*changelog.File) bool { return false }

func (b *bench) Version(_ context.Context, g changelog.Group) (io.ReaderAt, int64, bool) {
	if b.baseReplaced {
		return nil, 0, true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	stack := b.drafts[:slices.Index(b.drafts, g[len(g)-1].Draft)+1]
	below := int64(len(oldText))
	data := make([]byte, stack.SizeOver(below))
	copy(data, oldText)
	if _, err := stack.Read(data, 0, below); err != nil {
		b.Error(err)
	}
	return bytes.NewReader(data), int64(len(data)), false
}

// send replays the log until all of it has gone or is parked.
func (b *bench) send() {
	b.Helper()
	ctx, cancel := context.WithTimeout(b.Context(), time.Minute)
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	running.Go(func() { New(b.log, b.session, b.store, b).Run(ctx) })
	for range 2 { // the second is for what departing has added
		b.must(b.log.Drain(ctx, func(*changelog.Change) bool { return true }))
	}
}

// lookup returns an entry of the root, in the state that the server has it in now.
func (b *bench) lookup(name string) *changelog.File {
	r := &record.Stat{File: record.Ref{Path: name}}
	b.must(b.session.Call(b.Context(), lbfsproto.Urgent, r))
	return b.log.NewFile(b.log.Root, name, r.Reply, 0)
}

// The calls that a change can come from.
const (
	returned = true
	waiting  = false
)

func (b *bench) add(behind bool, c changelog.Change) {
	c.Behind = behind
	if _, err := b.log.Append(c); err != nil {
		b.Error(err)
	}
}

// The shapes that a write to f can have.
var (
	whole    = draft.Shape{Resized: true}
	patch    = draft.Shape{}
	appended = draft.Shape{Append: true}
)

// write returns a change that puts text at the start of a draft of f.
func (b *bench) write(shape draft.Shape, text string) changelog.Change {
	d := b.log.Area.NewDraft()
	d.Shape = shape
	if _, err := d.Write([]byte(text), 0); err != nil {
		b.Error(err)
	}
	d.Seal()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.drafts = append(b.drafts, d)
	return changelog.Change{Kind: record.StepWrite, File: b.f, Draft: d}
}

// create logs a new folder, or if there is text, a new file.
func (b *bench) create(behind bool, dir *changelog.File, name, text string) *changelog.File {
	c := changelog.Change{Kind: record.StepMake, Dir: dir, Name: name, Mode: p9.ModeDirectory | 0o755}
	if text != "" {
		c.Mode = p9.ModeRegular | 0o644
		c.Draft = b.write(whole, text).Draft
	}
	c.File = b.log.NewFile(dir, name, record.Attr{Mode: c.Mode}, 0)
	b.add(behind, c)
	return c.File
}

func (b *bench) remove(name string) {
	b.add(returned, changelog.Change{Kind: record.StepRemove, File: b.lookup(name), Dir: b.log.Root, Name: name, LastName: true})
}

// renameToG logs a rename of f over victim, which may be nil.
func (b *bench) renameToG(victim *changelog.File) {
	root := b.log.Root
	b.add(returned, changelog.Change{
		Kind: record.StepRename, File: b.f, Dir: root, Name: "f", NewDir: root, NewName: "g", Victim: victim, LastName: victim != nil, Guard: true,
	})
}

func (b *bench) at(name string) string { return filepath.Join(b.export, name) }

// put writes a file as a program on the server does.
func (b *bench) put(name, text string) {
	b.must(os.MkdirAll(filepath.Dir(b.at(name)), 0o755))
	b.must(os.WriteFile(b.at(name), []byte(text), 0o644))
}

func (b *bench) contents(path string) string {
	text, err := os.ReadFile(path)
	b.must(err)
	return string(text)
}

// want checks the server's files, and after them the versions that it has kept as conflicts.
func (b *bench) want(want string) {
	b.Helper()
	var files, conflicts []string
	b.must(fs.WalkDir(os.DirFS(b.export), ".", func(name string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			files = append(files, name+"="+b.contents(b.at(name)))
		}
		return err
	}))
	paths, err := filepath.Glob(filepath.Join(b.state, "conflicts", "*.path"))
	b.must(err)
	for _, path := range paths {
		conflicts = append(conflicts, "conflict="+b.contents(strings.TrimSuffix(path, ".path")))
	}
	slices.Sort(conflicts)
	if got := strings.Join(append(files, conflicts...), ", "); got != want {
		b.Errorf("the server has %q, want %q", got, want)
	}
}

func (b *bench) wantUnsent(want int) {
	b.Helper()
	if got, _ := b.log.Size(); got != want {
		b.Errorf("%d changes are unsent, want %d: %+v", got, want, b.log.Summarize(10).Listed)
	}
}
