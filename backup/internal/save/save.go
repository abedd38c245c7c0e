//go:build linux

// Package save makes a snapshot of local files.
package save

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/exclude"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// maxPasses bounds how often a save starts over because packs went away under it.
const maxPasses = 3

// Options say what to save.
type Options struct {
	Paths                  []string
	Degree                 int
	Excludes, ExcludeFiles []string // the files' patterns come first
	OneFileSystem          bool
	DryRun                 bool // read and count, but send nothing

	// These are called on the goroutine of Run, and may be nil.
	OnSkip   func(error)       // for each file that cannot be saved
	OnRead   func(path string) // for each file that is new or changed
	Progress func(files, bytes int64)
}

// A Result says what a save did.
type Result struct {
	Snapshot string `json:"snapshot,omitempty"` // its ID; empty if none was made
	First    bool   `json:"first"`              // the key had no other snapshot
	Files    int64  `json:"files"`              // all but folders
	Bytes    int64  `json:"bytes"`
	Read     int64  `json:"files_read"`
	NewBytes int64  `json:"new_bytes"` // in chunks that no holder had, before compression
	Skipped  int64  `json:"skipped"`
	Degree   int    `json:"degree"`
	Copies   int    `json:"copies"` // of the part that has the fewest, and at most Degree
}

// Run saves. If the snapshot was made but is short of its degree, both the
// result and the error say so. Skipped files are no error.
func Run(ctx context.Context, r *repo.Repo, o Options) (Result, error) {
	if o.Degree < 1 || o.Degree > pack.MaxDegree {
		return Result{}, fmt.Errorf("the degree must be from 1 to %d", pack.MaxDegree)
	}
	s := &saver{repo: r, options: o, reported: map[string]bool{}}
	if err := s.prepare(); err != nil {
		return Result{}, err
	}
	if o.DryRun {
		if err := r.Sync(ctx); err != nil {
			r.Warn(err)
		}
		p, err := s.runPass(ctx)
		if err != nil {
			return Result{}, err
		}
		return p.result, nil
	}

	work, err := r.Begin(ctx, o.Degree)
	if err != nil {
		return Result{}, fmt.Errorf("nothing was saved, and 0 of %d copies reached: %w", o.Degree, err)
	}
	defer work.End()
	for range maxPasses {
		p, err := s.runPass(ctx)
		if err == nil {
			err = work.Sync(ctx)
		}
		if err != nil {
			return Result{}, fmt.Errorf("no snapshot was made, and the next save goes on from what arrived: %w", err)
		}
		state := r.Ledger.State()
		packs := slices.AppendSeq(p.written, maps.Keys(p.relied))
		if !slices.ContainsFunc(packs, func(p *repo.Pack) bool { return state.Condemned[p.ID] || !r.Held(p.ID) }) {
			return s.publish(ctx, work, state, p, packs)
		}
		r.Warn(errors.New("some packs went away during the save; sending their chunks again"))
	}
	return Result{}, errors.New("no snapshot was made, since packs keep going away; see `lbfs peer status`")
}

// A saver is what the passes of one save share.
type saver struct {
	repo     *repo.Repo
	options  Options
	excludes exclude.List
	top      *operand
	sources  []tree.Origin
	missing  int64           // paths that were given and do not exist
	reported map[string]bool // paths that OnSkip has heard of
}

func (s *saver) prepare() error {
	for _, file := range s.options.ExcludeFiles {
		if err := s.excludes.AddFile(file); err != nil {
			return fmt.Errorf("--exclude-file: %w", err)
		}
	}
	for _, pattern := range s.options.Excludes {
		if err := s.excludes.Add(pattern); err != nil {
			return fmt.Errorf("--exclude: %w", err)
		}
	}
	return s.planOperands()
}

func (s *saver) reportSkip(path string, err error) {
	if s.options.OnSkip != nil && !s.reported[path] {
		s.options.OnSkip(fmt.Errorf("not saved: %s: %w", path, err))
	}
	s.reported[path] = true
}

// runPass walks the files once, and stores the chunks that no holder has.
func (s *saver) runPass(ctx context.Context) (*pass, error) {
	reader, err := s.repo.NewReader(ctx)
	if err != nil {
		return nil, err
	}
	earlier, err := tree.Snapshots(s.repo.Keys, reader.Index().State)
	if err != nil {
		return nil, err
	}
	host, _ := os.Hostname()
	now := time.Now()
	p := newPass(ctx, s, reader)
	p.result = Result{First: len(earlier) == 0, Degree: s.options.Degree, Skipped: s.missing}
	p.snapshot = tree.Snapshot{
		Time: tree.Time{Sec: now.Unix(), Nsec: uint32(now.Nanosecond())}, Host: host, Sources: s.sources, Degree: s.options.Degree,
	}
	if !s.options.DryRun {
		p.writer = s.repo.NewWriter(ctx, s.options.Degree)
	}
	err = p.walkTop(parentOf(&p.snapshot, earlier))
	if p.writer != nil {
		if err != nil {
			p.writer.Abort(err)
		}
		p.written, err = p.writer.Close()
	}
	return p, err
}

// parentOf returns the top of the snapshot that tells which files are unchanged, or nil.
func parentOf(next *tree.Snapshot, earlier []*tree.Snapshot) *tree.Entry {
	var onHost *tree.Entry
	for _, s := range slices.Backward(earlier) {
		if s.Series() == next.Series() {
			return &s.Root
		}
		if onHost == nil && s.Host == next.Host {
			onHost = &s.Root
		}
	}
	return onHost
}

// publish makes the snapshot, after all that it needs is as well held as it can be.
func (s *saver) publish(ctx context.Context, work *repo.Work, state *ledger.State, p *pass, packs []*repo.Pack) (Result, error) {
	degree := s.options.Degree
	standing := s.repo.Ensure(ctx, packs, degree)
	if standing.Fewest == 0 || ctx.Err() != nil {
		return Result{}, fmt.Errorf("no snapshot was made: %w", cmp.Or(ctx.Err(), standing.Reason))
	}
	earlier, err := tree.Snapshots(s.repo.Keys, state)
	if err != nil {
		return Result{}, err
	}
	if len(earlier) > 0 {
		p.snapshot.Sequence = earlier[len(earlier)-1].Sequence + 1
	}
	p.snapshot.Files = p.result.Files
	p.snapshot.Bytes = p.result.Bytes
	p.snapshot.Skipped = p.result.Skipped
	ids := make([]pack.ID, len(packs))
	for i, needed := range packs {
		ids[i] = needed.ID
	}
	p.snapshot.Packs = pack.NewFilter(ids)
	body, err := p.snapshot.Seal(s.repo.Keys)
	if err != nil {
		return Result{}, err
	}
	record, copies, reason := work.Finish(ctx, ledger.Record{Kind: ledger.Snapshot, Seen: state.Newest, Degree: degree, Body: body})
	if copies == 0 {
		return Result{}, fmt.Errorf("no holder confirmed the snapshot: %w", reason)
	}
	result := p.result
	result.Snapshot = record.ID.String()
	result.Copies = min(copies, standing.Fewest)
	if result.Copies < degree {
		return result, fmt.Errorf("snapshot %.8s reached only %d of %d copies (%w); the holders make the rest when one with room is there",
			result.Snapshot, result.Copies, degree, cmp.Or(standing.Reason, reason))
	}
	return result, nil
}
