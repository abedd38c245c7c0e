//go:build linux

package store

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Drafts returns the drafts that earlier processes recorded, the oldest first.
// It must be called once, before any draft is made.
func (s *Store) Drafts() ([]*Draft, error) {
	entries, err := os.ReadDir(s.path("unsent"))
	var drafts []*Draft
	for _, e := range entries {
		digits, _, _ := strings.Cut(e.Name(), ".")
		n, _ := strconv.ParseUint(digits, 10, 64)
		s.serial.Store(max(n, s.serial.Load()))
		d := &Draft{s: s, Number: n}
		if _, err := os.Stat(d.fileName(recordSuffix)); errors.Is(err, os.ErrNotExist) || strings.HasSuffix(e.Name(), ".new") {
			_ = os.Remove(s.path("unsent", e.Name())) // the file was never closed
		} else if strings.HasSuffix(e.Name(), recordSuffix) {
			if err := d.load(); err != nil {
				s.log.Error("an unsent save is damaged; its files are left for you to look at", "file", d.DataFile(), "err", err)
			} else {
				drafts = append(drafts, d)
			}
		}
	}
	slices.SortFunc(drafts, func(a, b *Draft) int { return cmp.Compare(a.Number, b.Number) })
	return drafts, err
}

func decodeSave(text []byte) (save Save, _ error) {
	line, check, _ := bytes.Cut(text, []byte("\n"))
	if string(check) != fmt.Sprintf("%016x\n", xxhash.Sum64(line)) {
		return save, errors.New("its record fails its checksum")
	}
	if err := json.Unmarshal(line, &save); err != nil {
		return save, err
	}
	sound := min(save.Keep, save.Size, save.Base.Size) >= 0 && max(save.Size, save.Base.Size) <= maxSize && save.Keep <= save.Size
	var end int64
	for _, e := range save.Extents {
		sound = sound && e.Off >= end && e.Len > 0 && e.Len <= save.Size-e.Off
		end = e.End()
	}
	if !sound {
		return save, errors.New("its record has impossible sizes")
	}
	return save, nil
}

func (d *Draft) load() error {
	text, err := os.ReadFile(d.fileName(recordSuffix))
	if err != nil {
		return err
	}
	if d.Save, err = decodeSave(text); err != nil {
		return err
	}
	if len(d.Extents) > 0 {
		if d.file, err = os.OpenFile(d.DataFile(), os.O_RDWR, 0); err != nil {
			return err
		}
	}
	sum, err := d.sum()
	if err != nil {
		d.Close()
		return err
	}
	d.Suspect = d.Synced && sum != d.Sum || !d.Synced && (d.Boot == "" || d.Boot != bootID())
	d.grow(record.Total(d.Extents))
	if d.Client != d.s.Identity.ID() {
		// The server cannot tell whether it has had this one, and only an append does not show it.
		d.Seq, d.Suspect = 0, d.Suspect || d.Append
	} else if d.Seq != 0 {
		d.s.Identity.unsettled = append(d.s.Identity.unsettled, d.Seq)
	}
	return nil
}
