//go:build linux

package changelog

// A cache folder of format 1 has two files for each unsent save, in the folder
// "unsent": N.data has the bytes at their offsets, and N.save a line of JSON and
// its xxhash64. Each save becomes an entry whose bytes stay where they are.

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	v1Folder = "unsent"
	v1Suffix = ".save"
)

type v1Save struct {
	Export record.ID // the root of the export that it belongs to
	Client record.ClientID
	Seq    uint64
	Path   []byte
	Base   record.Attr // the version that it changes
	After  uint64      // unless it lies over the save with this number

	draft.Shape
	Set    record.Set
	Locked record.SessionID

	// Until a save is synced, only the memory of the machine vouches for it.
	Boot   string
	Synced bool
	Sum    uint64 // the xxhash64 of the extents, if Synced
}

func decodeV1(text []byte) (save v1Save, _ error) {
	line, check, _ := bytes.Cut(text, []byte("\n"))
	if string(check) != fmt.Sprintf("%016x\n", xxhash.Sum64(line)) {
		return save, errors.New("its record fails its checksum")
	}
	if err := json.Unmarshal(line, &save); err != nil {
		return save, err
	}
	if !save.IsSound() || save.Base.Size < 0 || save.Base.Size > draft.MaxSize {
		return save, errors.New("its record has impossible sizes")
	}
	return save, nil
}

// migrate adds the saves of format 1 that are for this export. Their records go once the log has them.
func (l *Log) migrate() {
	paths, _ := filepath.Glob(filepath.Join(l.cfg.Dir, v1Folder, "*"+v1Suffix)) // the pattern is sound
	slices.SortFunc(paths, func(a, b string) int { return cmp.Compare(draft.NumberOf(a), draft.NumberOf(b)) })
	hasThem := l.count > 0 && l.first.Time == record.Time{} // a crash came before the records went
	files := map[uint64]*File{}                             // by the numbers of their saves
	var taken []string
	for _, path := range paths {
		text, err := os.ReadFile(path)
		var save v1Save
		if err == nil {
			save, err = decodeV1(text)
		}
		switch {
		case err != nil:
			l.cfg.Logger.Error("an unsent save is damaged; its files are left for you to look at", "file", path, "err", err)
		case save.Export != l.cfg.Export && !l.cfg.Adopt:
		case hasThem:
			taken = append(taken, path)
		default:
			files[draft.NumberOf(path)] = l.adopt(&save, draft.NumberOf(path), files[save.After])
			taken = append(taken, path)
		}
	}
	if len(taken) == 0 {
		return
	}
	err := l.begin()
	if err == nil {
		err = errors.Join(syncFiles(l.disk.takeOwnFiles()), l.disk.file.Sync(), l.Area.SyncNames())
	}
	if err != nil { // the records stay, and the server knows each save by its number
		l.disk.fallBehind(err)
		l.complainLocked(err)
		return
	}
	l.disk.durable = l.disk.end
	for _, path := range taken {
		_ = os.Remove(path) // the next start tries again
	}
}

// adopt adds one save, and returns its file. under is that of the save that it lies over, or nil.
func (l *Log) adopt(save *v1Save, number uint64, under *File) *File {
	file := under
	if file == nil {
		l.lastFile++
		file = &File{log: l, number: l.lastFile, dir: l.Root, attr: save.Base}
	}
	file.name = string(save.Path)
	location := draft.Location{PackedAt: -1, Sum: save.Sum}
	if len(save.Extents) > 0 {
		location.File = filepath.Join(v1Folder, fmt.Sprint(number, ".data"))
	}
	d := l.Area.Restore(save.Shape, location)
	if !save.Synced {
		d.Seal()
	}
	e := l.newEntry(Change{
		Kind: record.StepWrite, File: file, Draft: d, Set: save.Set, Locked: save.Locked,
		Override: save.Base.Mode&0o200 == 0, CTime: record.TimeOf(time.Now()),
	})
	e.Late = true
	e.unverified = true
	e.Suspect = !save.Synced && (save.Boot == "" || save.Boot != bootID()) || under == nil && save.After != 0 && save.IsPatch()
	l.link(e)
	if save.Seq != 0 {
		e.flight = &Flight{Groups: []Group{{e}}, Departure: &Departure{Client: save.Client, Seq: save.Seq, Single: true, Slots: []*File{file}}}
		l.flights = append(l.flights, e.flight)
	}
	return file
}

func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, no save that was not synced is believed
	return strings.TrimSpace(string(id))
}
