//go:build linux

package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sort"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A draft is two files in the folder "unsent", named by its number.
const (
	dataSuffix   = ".data" // the bytes that were written, at their offsets
	recordSuffix = ".save" // a Save as one line of JSON, then the line's xxhash64; absent until the file is closed
)

// A Save says what a draft is, well enough to send it after a crash.
type Save struct {
	Export record.ID // the root of the export that it belongs to
	Client record.ClientID
	Seq    uint64
	Path   []byte
	Base   record.Attr // the version that it changes
	After  uint64      // unless it lies over the draft with this number

	Append     bool // the bytes go at the file's end
	Resized    bool // Keep and Size hold; otherwise the file only grows
	Keep, Size int64
	Extents    []record.Range
	Set        record.Set
	Locked     record.SessionID // in which it was written under a lock, or zero

	// Until a draft is synced, only the machine's memory vouches for it.
	Boot   string
	Synced bool
	Sum    uint64 // the xxhash64 of the extents, if Synced
}

// A Draft is changes to one file that the server does not have. Its owner
// keeps its methods from overlapping, except those that only read.
type Draft struct {
	Save
	Number  uint64
	Suspect bool // it may not be what was written, so it must replace nothing

	s        *Store
	file     *os.File // nil until Open
	space    atomic.Int64
	recorded uint64 // the checksum of the record that this process wrote, or zero
}

// NewDraft returns an empty draft.
func (s *Store) NewDraft() *Draft { return &Draft{s: s, Number: s.serial.Add(1)} }

func (d *Draft) fileName(suffix string) string {
	return d.s.path("unsent", strconv.FormatUint(d.Number, 10)+suffix)
}

// DataFile returns the path of the file that holds the bytes.
func (d *Draft) DataFile() string { return d.fileName(dataSuffix) }

// Open makes the file for the bytes, which is otherwise left to the first Write.
func (d *Draft) Open() error {
	if d.file != nil {
		return nil
	}
	file, err := os.OpenFile(d.DataFile(), os.O_RDWR|os.O_CREATE|os.O_EXCL|unix.O_NONBLOCK, 0o600)
	if err == nil {
		d.file = file
	}
	return err
}

// Write stores p at off. It does not note the range: call Wrote for that.
func (d *Draft) Write(p []byte, off int64) (n int, err error) {
	err = d.s.withSpace(func() (err error) {
		if err := d.Open(); err != nil {
			return err
		}
		// File.WriteAt does not count what it wrote before an error, and the
		// file must be zeros outside its extents.
		for n < len(p) {
			m, err := unix.Pwrite(int(d.file.Fd()), p[n:], off+int64(n))
			if n += max(m, 0); err != nil && !errors.Is(err, unix.EINTR) {
				return &os.PathError{Op: "write", Path: d.DataFile(), Err: err}
			}
		}
		return nil
	})
	d.s.makeRoom()
	return n, err
}

// Wrote adds r to the extents.
func (d *Draft) Wrote(r record.Range) {
	first := sort.Search(len(d.Extents), func(i int) bool { return d.Extents[i].End() >= r.Off })
	last := sort.Search(len(d.Extents), func(i int) bool { return d.Extents[i].Off > r.End() })
	merged := record.Union(append([]record.Range{r}, d.Extents[first:last]...))
	d.grow(record.Total(merged) - record.Total(d.Extents[first:last]))
	d.Extents, d.Size = slices.Replace(d.Extents, first, last, merged...), max(d.Size, r.End())
}

// Space returns how many bytes it holds.
func (d *Draft) Space() int64 { return d.space.Load() }

func (d *Draft) grow(n int64) {
	d.space.Add(n)
	d.s.unsent.Add(n)
}

// Resize notes that the file is cut or extended from one size to another.
func (d *Draft) Resize(from, to int64) error {
	if d.file != nil && to < from {
		if err := d.file.Truncate(to); err != nil {
			return err
		}
	}
	if !d.Resized {
		d.Resized, d.Keep = true, from
	}
	d.Keep, d.Size, d.Extents = min(d.Keep, to), to, record.Overlap(record.Range{Len: to}, d.Extents)
	d.grow(record.Total(d.Extents) - d.Space())
	return nil
}

// ReadAt reads within the extents.
func (d *Draft) ReadAt(p []byte, off int64) (int, error) {
	if d.file == nil {
		return 0, io.EOF
	}
	return d.file.ReadAt(p, off)
}

var bootID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
})

// Record makes a draft that is no longer written survive the process, as
// described by save. If durable is set, it survives the machine.
func (d *Draft) Record(save Save, durable bool) (err error) {
	if durable && !d.Synced {
		if d.file != nil {
			err = d.file.Sync()
		}
		if err == nil {
			d.Sum, err = d.sum()
		}
		if d.Synced = err == nil; err != nil {
			return err
		}
	}
	save.Client, save.Boot, save.Synced, save.Sum = d.s.Identity.ID(), bootID(), d.Synced && !d.Suspect, d.Sum
	if d.Suspect {
		save.Boot = ""
	}
	line, err := json.Marshal(save)
	if err != nil {
		return err
	}
	check := xxhash.Sum64(line)
	if check == d.recorded {
		return nil
	}
	d.recorded = 0
	if err := d.s.withSpace(func() error { return d.replaceRecord(fmt.Appendf(line, "\n%016x\n", check)) }); err != nil {
		return err
	}
	d.recorded = check
	return nil
}

func (d *Draft) replaceRecord(text []byte) error {
	name := d.fileName(recordSuffix)
	f, err := os.OpenFile(name+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return err
	}
	if _, err = f.Write(text); err == nil && d.Synced {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = os.Rename(f.Name(), name)
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return err
	}
	return d.syncDir()
}

func (d *Draft) syncDir() error {
	if !d.Synced {
		return nil
	}
	dir, err := os.Open(d.s.path("unsent"))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

func (d *Draft) sum() (uint64, error) {
	h := xxhash.New()
	for _, e := range d.Extents {
		if _, err := io.CopyN(h, io.NewSectionReader(d, e.Off, e.Len), e.Len); err != nil {
			return 0, err
		}
	}
	return h.Sum64(), nil
}

// Unrecord undoes Record, for a draft that will never be sent.
func (d *Draft) Unrecord() {
	d.recorded = 0
	if err := os.Remove(d.fileName(recordSuffix)); err == nil {
		_ = d.syncDir() // if it comes back, it is sent again and found stale
	}
}

// Discard removes the draft.
func (d *Draft) Discard() {
	if d.Unrecord(); d.file != nil {
		_ = os.Remove(d.DataFile()) // without its record, the next start removes it
	}
	d.Close()
}

// Close leaves the draft for another process.
func (d *Draft) Close() {
	if d.grow(-d.Space()); d.file != nil {
		d.file.Close()
	}
}
