// Package disk writes files so that they are whole or absent.
package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const tempPrefix = ".tmp-"

// IsTemp reports whether name is that of a file that is being written, or
// that a crash has left.
func IsTemp(name string) bool { return strings.HasPrefix(name, tempPrefix) }

// WriteDurably replaces a file, making its folders. When it has returned nil,
// the file outlasts a power cut.
func WriteDurably(file string, data []byte) error {
	dir := filepath.Dir(file)
	if err := MakeDir(dir); err != nil {
		return err
	}
	if err := replace(file, data, (*os.File).Sync); err != nil {
		return err
	}
	return SyncDir(dir)
}

// WriteHint replaces a file, making its folders. A power cut may damage the
// file, so its reader must be able to tell.
func WriteHint(file string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
		return err
	}
	return replace(file, data, func(*os.File) error { return nil })
}

func replace(file string, data []byte, sync func(*os.File) error) error {
	temp, err := os.CreateTemp(filepath.Dir(file), tempPrefix)
	if err != nil {
		return err
	}
	_, err = temp.Write(data)
	if err == nil {
		err = sync(temp)
	}
	err = errors.Join(err, temp.Close())
	if err == nil {
		err = os.Rename(temp.Name(), file)
	}
	if err != nil {
		os.Remove(temp.Name())
	}
	return err
}

// MakeDir makes a folder and those above it, durably.
func MakeDir(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := MakeDir(parent); err != nil {
			return err
		}
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDir(parent)
}

// SyncDir makes the names in a folder durable.
func SyncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}
