package chunkdb

import (
	"context"
	"io"
	"runtime"
	"sync"
)

const (
	blockSize = 512 << 10
	// maxAhead bounds the blocks that one Scan reads ahead, whatever the
	// number of cores.
	maxAhead = 16
	// maxEmptyReads is how often a reader may return neither data nor an error.
	maxEmptyReads = 100
)

// Scan cuts all that r yields as Split would, and calls each for every chunk,
// in order, on the caller's goroutine. data is valid only during the call.
//
// Scan returns the first error of ctx, r or each. It reads ahead by a few
// megabytes, and waits for a Read in progress before it returns.
func Scan(ctx context.Context, r io.Reader, off int64, each func(c Chunk, data []byte) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	b := readBlock(r)
	j := joiner{off: off, each: each}
	if b.err != nil {
		b.guess()
		return j.take(ctx, b)
	}

	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	queue := make(chan *block, min(runtime.GOMAXPROCS(0)+1, maxAhead))
	workers.Go(func() { readAhead(ctx, r, b, queue, &workers) })
	for b := range queue {
		b.guessed.Wait()
		last := b.err != nil
		if err := j.take(ctx, b); err != nil || last {
			return err
		}
	}
	return ctx.Err()
}

// readAhead queues b and the blocks after it, and starts a guess at each.
func readAhead(ctx context.Context, r io.Reader, b *block, queue chan<- *block, workers *sync.WaitGroup) {
	defer close(queue)
	for {
		last, next := b.err != nil, b
		next.guessed.Add(1)
		workers.Go(func() {
			defer next.guessed.Done()
			next.guess()
		})
		select {
		case queue <- b:
		case <-ctx.Done():
		}
		if last || ctx.Err() != nil {
			return
		}
		b = readBlock(r)
	}
}

// A block is a stretch of the input. Where its first chunk starts depends on
// all the blocks before it, so it is cut on the guess that one starts with it.
// True and guessed cuts soon meet, and are the same from there on.
type block struct {
	buf     []byte // MaxSize bytes of room for an unfinished chunk, then the data
	err     error  // what ended the input, if it ended here
	guessed sync.WaitGroup
	guesses []Chunk // offsets are into buf
}

var blockPool = sync.Pool{New: func() any {
	return &block{buf: make([]byte, MaxSize+blockSize)}
}}

// readBlock does not use io.ReadFull, which would make a reader's own
// io.ErrUnexpectedEOF look like the end of the input.
func readBlock(r io.Reader) *block {
	b := blockPool.Get().(*block)
	b.buf, b.err = b.buf[:MaxSize], nil
	for empty := 0; len(b.buf) < cap(b.buf) && b.err == nil; {
		var n int
		n, b.err = r.Read(b.buf[len(b.buf):cap(b.buf)])
		b.buf = b.buf[:len(b.buf)+n]
		if n > 0 {
			empty = 0
		} else if empty++; empty == maxEmptyReads && b.err == nil {
			b.err = io.ErrNoProgress
		}
	}
	return b
}

// whole reports whether the input ended here, and not by a failure.
func (b *block) whole() bool {
	return b.err == io.EOF //nolint:errorlint // a wrapped EOF is a failure
}

func (b *block) guess() {
	b.guesses = appendChunks(b.guesses[:0], b.buf[MaxSize:], MaxSize)
}

// A joiner turns guessed blocks into the true chunks.
type joiner struct {
	off  int64
	rest []byte // the chunk that the last block left unfinished
	each func(Chunk, []byte) error
}

// take reports the chunks that end in b, and frees b.
func (j *joiner) take(ctx context.Context, b *block) error {
	defer blockPool.Put(b)
	at := MaxSize - len(j.rest)
	copy(b.buf[at:], j.rest)
	j.rest = j.rest[:0]
	for guesses := b.guesses; at < len(b.buf); {
		if err := ctx.Err(); err != nil {
			return err
		}
		for len(guesses) > 0 && guesses[0].Off < int64(at) {
			guesses = guesses[1:]
		}
		var key Key
		if len(guesses) > 0 && guesses[0].Off == int64(at) {
			key = guesses[0].Key
		} else {
			key = KeyOf(b.buf[at : at+firstLen(b.buf[at:])])
		}
		end := at + int(key.Len)
		if end == len(b.buf) && !b.whole() {
			j.rest = append(j.rest, b.buf[at:]...)
			break
		}
		if err := j.each(Chunk{j.off, key}, b.buf[at:end:end]); err != nil {
			return err
		}
		at, j.off = end, j.off+int64(key.Len)
	}
	if b.whole() {
		return nil
	}
	return b.err
}
