// Package prefetch says what to fetch, from what programs did. It takes no
// lock and does no I/O: its user keeps calls from overlapping, and does the
// fetching.
//
// Guesses are paid for with credit that only a program's own steps earn, so a
// wrong one costs a bounded multiple of what was really read. folders.go guesses
// at listings, files.go at contents, and reader.go within one file.
package prefetch

import (
	"slices"
	"time"
)

// SmallFile is the largest file that is fetched ahead whole.
const SmallFile = 1 << 20

const (
	walkPause    = 3 * time.Second // a walk that stops for this long is over
	listedLately = time.Minute
	missesFirst  = 3 // in one walk, before anything is fetched ahead
	maxJobs      = 48
	maxFlying    = 8 << 20
	maxQueue     = 1 << 14
)

// A Tree is the files that are known, each named by an F. The zero F is none.
type Tree[F comparable] interface {
	// Place returns the folder and the name where a file was last seen.
	Place(F) (dir F, name string)
	// Children returns the entries of a folder that have been seen, by name.
	Children(dir F) []Child[F]
	Describe(F) Info
	// Wanted reports whether a folder can be listed on a guess, or whether that
	// many bytes of a file can be fetched and are lacking.
	Wanted(f F, bytes int64) bool
}

// A Child is an entry of a folder.
type Child[F comparable] struct {
	Name string
	File F
}

// Info is what a guess needs to know about a file.
type Info struct {
	IsDir, IsRegular bool
	Size             int64
}

// A Job is something to fetch: the listing of a folder, or the first bytes of a file.
type Job[F comparable] struct {
	File    F
	Listing bool
	Bytes   int64

	entries int // that the listing was taken to have
}

// A Guesser follows the programs that walk one Tree.
type Guesser[F comparable] struct {
	tree Tree[F]
	now  func() time.Time

	jobs    int             // under way
	flying  int64           // their bytes
	listed  map[F]time.Time // when a program last read a folder's listing, or one just below it
	guessed map[F]bool      // the listing was fetched ahead, and no program has looked into it yet
	walk    walk[F]
}

// A walk is steps that follow each other without a pause.
type walk[F comparable] struct {
	active time.Time // when its last step was
	queued map[F]bool

	folders     []F
	entryCredit int
	visits      map[F]int // by folder: how many of those in it had to be listed for a lookup

	files      []F
	fileCredit int64
	misses     int    // files that were opened, and not in the cache
	kind       string // the extension of all of those, unless mixed
	mixed      bool
	streams    int   // large files that have been read through
	headSize   int64 // how much of a large one is fetched
}

// New returns a guesser that has seen nothing.
func New[F comparable](tree Tree[F]) *Guesser[F] {
	return &Guesser[F]{tree: tree, now: time.Now, listed: map[F]time.Time{}, guessed: map[F]bool{}}
}

// step notes that a program goes on with its walk, or after a pause begins a new one.
func (g *Guesser[F]) step() {
	now := g.now()
	if now.Sub(g.walk.active) > walkPause {
		g.walk = walk[F]{queued: map[F]bool{}, visits: map[F]int{}}
	}
	g.walk.active = now
	if len(g.listed) > 4*maxQueue {
		g.forgetListings(now)
	}
	if len(g.guessed) > 4*maxQueue {
		clear(g.guessed)
	}
}

// forgetListings keeps only the listings that this walk may still go on from.
func (g *Guesser[F]) forgetListings(now time.Time) {
	for dir, when := range g.listed {
		if now.Sub(when) > walkPause || len(g.listed) > 2*maxQueue {
			delete(g.listed, dir)
		}
	}
}

// enqueue adds files to a queue: at its front if they are urgent, and otherwise at its end unless they have been in it.
func (w *walk[F]) enqueue(queue *[]F, files []F, urgent bool) {
	files = slices.DeleteFunc(files, func(f F) bool { return w.queued[f] && !urgent || len(w.queued) > 16*maxQueue })
	for _, f := range files {
		w.queued[f] = true
	}
	if urgent {
		*queue = append(files, *queue...)
	} else {
		*queue = append(*queue, files...)
	}
	*queue = (*queue)[:min(len(*queue), maxQueue)]
}

// Jobs returns what to start fetching now. Each must be reported to Done.
func (g *Guesser[F]) Jobs() (jobs []Job[F]) {
	w := &g.walk
	for g.jobs < maxJobs && g.now().Sub(w.active) < walkPause {
		var job Job[F]
		var ok bool
		switch {
		case len(w.folders) > 0 && w.entryCredit > 0:
			job, ok = g.folderJob(w.folders[0])
			w.folders = w.folders[1:]
		case len(w.files) > 0 && w.fileCredit > 0 && g.flying < maxFlying:
			job, ok = g.fileJob(w.files[0])
			w.files = w.files[1:]
		default:
			return jobs
		}
		if ok {
			g.jobs++
			g.flying += job.Bytes
			jobs = append(jobs, job)
		}
	}
	return jobs
}

// Done notes that a job has ended. For a listing, entries is how many the server sent.
func (g *Guesser[F]) Done(job Job[F], entries int) {
	g.jobs--
	g.flying -= job.Bytes
	if job.Listing {
		g.walk.entryCredit -= max(0, entries-job.entries)
		g.guessed[job.File] = true
		g.queueSubfolders(job.File)
	}
}
