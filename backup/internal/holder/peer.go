//go:build linux

package holder

import (
	"bytes"
	"os"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
)

// A peer is what this holder knows of another. It is kept in a file, whose
// mtime is lastSeen, so that a restart neither hastens nor delays a repair.
// Losing the file only hastens one.
type peer struct {
	file     string
	report   *wire.Report // the last; nil if there was none
	lastSeen time.Time
	written  []byte // what the file holds
	presence presence
}

type presence string

const (
	up      presence = "up"
	awaited presence = "away"
	givenUp presence = "away, and not counted on"
)

func loadPeer(file string) *peer {
	p := &peer{file: file}
	data, err := os.ReadFile(file)
	if err != nil {
		return p
	}
	report := new(wire.Report)
	if info, err := os.Stat(file); err == nil && codec.Decode(data, report) == nil {
		p.report = report
		p.written = data
		p.lastSeen = info.ModTime()
	}
	return p
}

// heard takes a report, or nil if the holder gave none.
func (p *peer) heard(report *wire.Report, patience time.Duration) {
	now := time.Now().Round(0) // by the wall clock, which goes on while this machine sleeps
	if report == nil {
		p.presence = awaited
		if now.Sub(p.lastSeen).Abs() > patience {
			p.presence = givenUp
		}
		return
	}
	p.presence = up
	p.report = report
	p.lastSeen = now

	// The file leaves out what changes all the time.
	var kept wire.Report
	for _, account := range report.Accounts {
		if len(account.Packs) > 0 {
			kept.Accounts = append(kept.Accounts, wire.Account{Owner: account.Owner, Packs: account.Packs})
		}
	}
	data := codec.Append(nil, &kept)
	if !bytes.Equal(data, p.written) && disk.WriteHint(p.file, data) == nil {
		p.written = data
	}
	_ = os.Chtimes(p.file, time.Time{}, now)
}
