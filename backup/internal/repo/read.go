//go:build linux

package repo

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
)

// A Want is a chunk to read.
type Want struct {
	ID secret.ChunkID
	Location
}

var errWrongChunk = errors.New("a chunk does not match its name")

// cut takes a chunk out of its run, and checks it.
func (r *Repo) cut(run []byte, want Want) ([]byte, error) {
	if int(want.Off+want.Len) > len(run) {
		return nil, errWrongChunk
	}
	chunk := run[want.Off : want.Off+want.Len]
	if r.Keys.Name(chunk) != want.ID {
		return nil, errWrongChunk
	}
	return chunk, nil
}

// readRuns fetches the runs with the given numbers, which are in order, and
// passes each to use once, in bytes that are valid during the call. Of a damaged
// pack, it still passes those that are whole.
func (r *Repo) readRuns(ctx context.Context, p *Pack, runs []uint16, use func(run uint16, data []byte)) error {
	spansFor := func(int64) []pack.Span {
		plain := make([]pack.Span, len(runs))
		for i, run := range runs {
			plain[i] = p.runs[run]
		}
		return pack.SealedSpans(plain, p.Size)
	}
	buf := pack.GetBuffer()
	defer buf.Release()
	return r.fetch(ctx, p.Copy, buf[:], spansFor, func(parts pack.Parts, _ int64) error {
		plain, err := r.Keys.OpenAt(parts, p.Size)
		if err != nil {
			return err
		}
		runs, err = decodeRuns(plain, p, runs, use)
		return err
	})
}

// decodeRuns returns the runs that could not be decoded, and why.
func decodeRuns(plain io.ReaderAt, p *Pack, runs []uint16, use func(uint16, []byte)) (failed []uint16, problem error) {
	buf := runBuffers.Get().(*runBuffer)
	defer runBuffers.Put(buf)
	for _, run := range runs {
		data, err := pack.ReadRun(buf[:0], plain, p.runs[run])
		if err != nil {
			failed = append(failed, run)
			problem = err
			continue
		}
		use(run, data)
	}
	return failed, problem
}

// ReadChunks fetches chunks of one pack from one holder, and no more of the pack
// than they need. It calls each at most once for every want, with its place in
// wants and bytes that have been checked and are valid during the call.
func (r *Repo) ReadChunks(ctx context.Context, wants []Want, each func(i int, chunk []byte)) error {
	inRun := map[uint16][]int{}
	for i, want := range wants {
		inRun[want.Run] = append(inRun[want.Run], i)
	}
	var problem error
	err := r.readRuns(ctx, wants[0].Pack, slices.Sorted(maps.Keys(inRun)), func(run uint16, data []byte) {
		for _, i := range inRun[run] {
			chunk, err := r.cut(data, wants[i])
			if err != nil {
				problem = err
				continue
			}
			each(i, chunk)
		}
	})
	return cmp.Or(err, problem)
}
