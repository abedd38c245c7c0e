package main

import (
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/sshcmd"
)

// recordName is the file in a cache folder that has a mountRecord while the cache is mounted.
const recordName = "mount"

// A mountRecord is what a mount's process tells the commands that are run
// beside it. The process keeps the file locked, and at its end, when the file
// no longer has a name, adds Left for an lbfs umount that has it open.
type mountRecord struct {
	SSH       string        `json:"ssh,omitempty"`
	Remote    string        `json:"remote,omitempty"`
	Key       string        `json:"key,omitempty"`
	ServerKey string        `json:"server_key,omitempty"`
	Left      *cache.Status `json:"left,omitempty"`
}

// createRecord writes how this process reaches its server. The caller must hold the cache folder.
func createRecord(cacheDir string, g *globals) (*os.File, error) {
	path := filepath.Join(cacheDir, recordName)
	// Both are an earlier mount's, if they are there.
	_ = os.Remove(path)
	_ = os.Remove(filepath.Join(cacheDir, refusedName))
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	record := mountRecord{SSH: os.Getenv(sshcmd.Variable), Remote: os.Getenv("LBFS_REMOTE"), Key: g.keyFile, ServerKey: g.serverKey}
	return f, errors.Join(unix.Flock(int(f.Fd()), unix.LOCK_EX), writeRecord(f, record))
}

func writeRecord(f *os.File, record mountRecord) error {
	text, err := json.Marshal(record)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(text, 0)
	return errors.Join(err, f.Truncate(int64(len(text))))
}

// openRecord returns nil unless this user has a record in the folder. Another
// user's would name a command for us to run.
func openRecord(cacheDir string) *os.File {
	f, err := os.OpenFile(filepath.Join(cacheDir, recordName), os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil
	}
	info, err := f.Stat()
	if err != nil || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() || info.Mode() != 0o600 {
		f.Close()
		return nil
	}
	return f
}

func readRecord(f io.Reader) (record mountRecord, err error) {
	err = json.NewDecoder(f).Decode(&record)
	return record, err
}

// reachAsMount makes g reach a server as the mount with this cache folder does,
// where that is known.
func (g *globals) reachAsMount(cacheDir string) {
	f := openRecord(cacheDir)
	if f == nil {
		return
	}
	defer f.Close()
	record, err := readRecord(f)
	if err != nil {
		return
	}
	os.Setenv(sshcmd.Variable, record.SSH)
	os.Setenv("LBFS_REMOTE", record.Remote)
	g.keyFile = record.Key
	g.serverKey = record.ServerKey
}
