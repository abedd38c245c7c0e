package rig_test

import (
	"errors"
	"os"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestACutLosesWhatWasNotSynced(t *testing.T) {
	d := rig.New(t).Disk(16 << 20)
	rig.WriteFile(t, d.Dir+"/synced", "kept")
	d.Sync()
	rig.WriteFile(t, d.Dir+"/synced", "overwritten")
	rig.WriteFile(t, d.Dir+"/unsynced", "lost")
	d.Cut()
	if err := os.Mkdir(d.Dir+"/later", 0o700); err == nil {
		t.Error("the disk works without power")
	}
	d.Remount()
	_, err := os.Stat(d.Dir + "/unsynced")
	if got := string(rig.ReadFile(t, d.Dir+"/synced")); got != "kept" || !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the disk has %q, and the other file gives %v", got, err)
	}
}

func TestOnlyTheDiskItselfCanBeCut(t *testing.T) {
	r := rig.New(t)
	other := r.Disk(16 << 20)
	err := rig.Run(func(t rig.T) {
		d := rig.New(t).Disk(16 << 20)
		own := d.Dir
		defer func() { d.Dir = own }()
		d.Dir = other.Dir
		d.Cut()
	})
	if err == nil || os.Mkdir(other.Dir+"/alive", 0o700) != nil {
		t.Error("another file system was shut down:", err)
	}
}
