//go:build linux

package changelog

// A program makes random changes to one local folder, and logs them. The log is
// replayed into another, with lost requests, lost answers, refusals and crashes.

import (
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

type model struct {
	*bench
	rng           *rand.Rand
	local, server string

	files   map[uint64]*File      // by their inode numbers in local
	onDisk  map[record.ID]uint64  // the server's files: their inode numbers in server
	answers map[uint64][]Report   // that the server has given, by the flight's number
	made    map[*File]record.Attr // by the flight that is being applied
	lastSeq uint64
}

func inodeOf(t testing.TB, path string) (ino, links uint64) {
	var st syscall.Stat_t
	must(t, syscall.Lstat(path, &st))
	return st.Ino, uint64(st.Nlink) //nolint:unconvert // its width differs between architectures
}

// contentsOf describes a tree: each path's mode, link count and bytes.
func contentsOf(t testing.TB, root string) map[string]string {
	all := map[string]string{}
	must(t, filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		info, err := e.Info()
		data, _ := os.ReadFile(path) // nothing, for a folder
		_, links := inodeOf(t, path)
		all[path[len(root)+1:]] = fmt.Sprintf("%v %d %x", info.Mode(), links, data)
		return err
	}))
	return all
}

// pick returns a name that may or may not exist, in a folder that does.
func (m *model) pick() (dir *File, name, path string) {
	path = m.local
	dir = m.log.Root
	for {
		name = strconv.Itoa(m.rng.IntN(4))
		info, err := os.Lstat(filepath.Join(path, name))
		if err != nil || !info.IsDir() || m.rng.IntN(3) == 0 {
			return dir, name, filepath.Join(path, name)
		}
		path = filepath.Join(path, name)
		dir = m.fileAt(path)
	}
}

func (m *model) fileAt(path string) *File {
	ino, _ := inodeOf(m, path)
	return m.files[ino]
}

// change makes one change locally, and logs it if that succeeds.
func (m *model) change() {
	dir, name, path := m.pick()
	c := Change{Dir: dir, Name: name, Behind: true, Time: record.Time{Sec: 1}}
	info, err := os.Lstat(path)
	if err != nil {
		m.create(c, path)
		return
	}
	c.File = m.fileAt(path)
	_, links := inodeOf(m, path)
	switch n := m.rng.IntN(10); {
	case n < 2:
		c.Kind = record.StepRemove
		c.LastName = info.IsDir() || links == 1
		err = os.Remove(path)
	case n < 5:
		err = m.rename(&c, path)
	case n == 5:
		c.Kind = record.StepLink
		var to string
		c.Dir, c.Name, to = m.pick()
		err = os.Link(path, to)
	case n == 6 || info.IsDir():
		c = Change{Kind: record.StepSetAttr, File: c.File, Behind: true, Set: record.Set{HasMode: true, Mode: 0o700 | p9.FileMode(m.rng.IntN(8))}}
		err = os.Chmod(path, os.FileMode(c.Set.Mode))
	default:
		c = m.write(c.File, path, info.Size())
	}
	if err == nil {
		m.append(c)
	}
}

func (m *model) create(c Change, path string) {
	c.Kind = record.StepMake
	c.Mode = p9.ModeRegular | 0o600
	if m.rng.IntN(4) == 0 {
		c.Mode = p9.ModeDirectory | 0o700
		must(m, os.Mkdir(path, 0o700))
	} else {
		must(m, os.WriteFile(path, nil, 0o600))
	}
	ino, _ := inodeOf(m, path)
	c.File = m.log.NewFile(c.Dir, c.Name, record.Attr{Mode: c.Mode}, ino)
	m.files[ino] = c.File
	m.append(c)
	if c.Mode.IsRegular() && m.rng.IntN(2) == 0 {
		m.append(m.write(c.File, path, 0))
	}
}

func (m *model) rename(c *Change, path string) error {
	c.Kind = record.StepRename
	var to string
	c.NewDir, c.NewName, to = m.pick()
	if info, err := os.Lstat(to); err == nil {
		_, links := inodeOf(m, to)
		c.Victim = m.fileAt(to)
		c.LastName = info.IsDir() || links == 1
	}
	if c.Victim == c.File {
		return os.ErrExist
	}
	return syscall.Rename(path, to)
}

func (m *model) write(f *File, path string, size int64) Change {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(m, err)
	defer file.Close()
	d := m.log.Area.NewDraft()
	data := fmt.Append(nil, m.rng.Uint64())
	at := m.rng.Int64N(size + 9)
	off := at
	switch m.rng.IntN(4) {
	case 0:
		d.Append = true
		at = size
		off = 0
	case 1, 2:
		keep := m.rng.Int64N(size+1) * int64(m.rng.IntN(2))
		must(m, d.Resize(size, keep))
		must(m, file.Truncate(keep))
	}
	if m.rng.IntN(8) == 0 {
		must(m, d.Spill())
	}
	_, err = d.Write(data, off)
	must(m, err)
	_, err = file.WriteAt(data, at)
	must(m, err)
	d.Seal()
	return Change{Kind: record.StepWrite, File: f, Draft: d, Behind: true, Time: record.Time{Sec: 1}}
}

// pathOf finds one of the server's files, as a pin would.
func (m *model) pathOf(f *File) string {
	attr, ok := m.made[f]
	if !ok {
		attr = f.Describe().Attr
	}
	found := m.server
	must(m, filepath.WalkDir(m.server, func(path string, _ fs.DirEntry, err error) error {
		if ino, _ := inodeOf(m, path); path != m.server && ino == m.onDisk[attr.ID] {
			found = path
		}
		return err
	}))
	if found == m.server && f != m.log.Root {
		m.Fatalf("the server has no file %+v", f.Describe())
	}
	return found
}

// apply makes a group's change on the server, which must find things as the change expects them.
func (m *model) apply(g Group) {
	e := g[0]
	var at string
	if e.Name != "" {
		at = filepath.Join(m.pathOf(e.Dir), e.Name)
	}
	switch e.Kind {
	case record.StepMake:
		m.make(e, at)
	case record.StepLink:
		must(m, os.Link(m.pathOf(e.File), at))
	case record.StepRemove:
		m.expect(at, e.File)
		must(m, os.Remove(at))
	case record.StepRename:
		to := filepath.Join(m.pathOf(e.NewDir), e.NewName)
		m.expect(at, e.File)
		m.expect(to, e.Victim)
		must(m, syscall.Rename(at, to))
	}
	if e.Draft != nil {
		path := m.pathOf(e.File)
		old, err := os.ReadFile(path)
		must(m, err)
		merged := g.Drafts().Merge(int64(len(old)))
		data := append(old[:merged.Keep], make([]byte, merged.Size-merged.Keep)...)
		for _, r := range merged.Extents {
			_, err := merged.ReadAt(r.In(data, 0), r.Off)
			must(m, err)
		}
		must(m, os.WriteFile(path, data, 0))
	}
	if set := g.Set(); set.HasMode {
		must(m, os.Chmod(m.pathOf(e.File), os.FileMode(set.Mode)))
	}
}

func (m *model) make(e *Entry, at string) {
	m.expect(at, nil)
	if e.Mode.IsDir() {
		must(m, os.Mkdir(at, 0o700))
	} else {
		must(m, os.WriteFile(at, nil, 0o600))
	}
	must(m, os.Chmod(at, os.FileMode(e.Mode.Permissions())))
	id := record.ID{Ino: uint64(100 + len(m.onDisk))}
	m.onDisk[id], _ = inodeOf(m, at)
	m.made[e.File] = record.Attr{ID: id, Mode: e.Mode}
}

func (m *model) expect(path string, f *File) {
	info, err := os.Lstat(path)
	if f == nil {
		if err == nil {
			m.Fatalf("%s is taken", path)
		}
		return
	}
	must(m, err)
	if want, err := os.Lstat(m.pathOf(f)); err != nil || !os.SameFile(info, want) {
		m.Fatalf("%s is not the file that the change names", path)
	}
}

// fly sends one flight, and reports whether there was one. If unlucky, anything may go wrong.
func (m *model) fly(unlucky bool) bool {
	f, _ := m.log.Take(TakeOptions{Single: m.rng.IntN(3) == 0})
	if f == nil {
		return false
	}
	fault := m.rng.IntN(8)
	if f.Departure == nil {
		m.lastSeq++
		var slots []*File
		for _, g := range f.Groups {
			slots = append(slots, g[0].File)
		}
		m.log.Depart(f, Departure{Seq: m.lastSeq, Slots: slots}, 0)
		m.log.Secure(f)
		if unlucky && fault == 0 {
			m.land(f, Refused, nil)
			return true
		} else if !unlucky || fault != 1 { // or else the request is lost
			m.commit(f)
		}
	}
	if unlucky && fault <= 2 {
		m.log.Doubt(f, os.ErrDeadlineExceeded)
	} else if reports, ok := m.answers[f.Departure.Seq]; ok {
		for i := range reports {
			reports[i].File = f.Departure.Slots[i]
		}
		m.land(f, Made, reports)
	} else {
		m.land(f, Again, nil)
	}
	return true
}

func (m *model) commit(f *Flight) {
	m.made = map[*File]record.Attr{}
	reports := make([]Report, len(f.Groups))
	for i, g := range f.Groups {
		m.apply(g)
		if attr, ok := m.made[g[0].File]; ok {
			reports[i].Attr = &attr
		}
	}
	m.made = nil
	m.answers[f.Departure.Seq] = reports
}

func (m *model) land(f *Flight, fate Fate, reports []Report) {
	gone, answer := m.log.Land(f, slices.Repeat([]Verdict{{Fate: fate, Err: os.ErrPermission, Pause: 1 << 50}}, len(f.Groups)), reports)
	answer()
	discard(gone)
	for _, g := range f.Groups {
		e := g[0]
		unlinked := e.Victim
		if e.Kind == record.StepRemove {
			unlinked = e.File
		}
		if fate == Made && e.LastName && unlinked != nil { // as the tree does
			discard(m.log.Forget(unlinked))
		}
	}
}

// crash goes on from what a killed process would leave, and finds the local files in the log again.
func (m *model) crash() {
	old := m.files
	m.reopen()
	m.files = map[uint64]*File{}
	byNumber := map[uint64]*File{}
	for _, e := range m.log.Entries() {
		for _, f := range e.Files() {
			for ; f != nil; f = f.dir {
				byNumber[f.number] = f
			}
		}
	}
	for ino, f := range old {
		m.files[ino] = byNumber[f.number]
		if m.files[ino] == nil {
			m.files[ino] = m.log.NewFile(m.log.Root, "elsewhere", f.attr, ino)
		}
	}
}

func TestTheLogMakesWhatWasDoneOnceAndInOrder(t *testing.T) {
	seeds, _ := strconv.Atoi(os.Getenv("LBFS_LOG_SEEDS"))
	for seed := range uint64(max(seeds, 12)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			m := &model{
				bench: newBench(t), rng: rand.New(rand.NewPCG(seed, 0)), local: t.TempDir(), server: t.TempDir(),
				files: map[uint64]*File{}, onDisk: map[record.ID]uint64{}, answers: map[uint64][]Report{},
			}
			for range 300 {
				switch n := m.rng.IntN(60); {
				case n == 0:
					m.crash()
				case n == 1:
					m.log.Retry()
				case n < 8:
					m.fly(true)
				default:
					m.change()
				}
			}
			m.log.Retry()
			for m.fly(false) {
			}
			if got, want := contentsOf(t, m.server), contentsOf(t, m.local); !maps.Equal(got, want) {
				t.Errorf("the server has\n%v\nand the program saw\n%v", got, want)
			}
			if changes, bytes := m.log.Size(); changes != 0 || bytes != 0 {
				t.Errorf("%d changes and %d bytes are left", changes, bytes)
			}
		})
	}
}
